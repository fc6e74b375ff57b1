#pragma once

#include "kernels/cpu/panels.h"

namespace sparsetorch::SPARSETORCH_ISA {

// First down the window's rows, then along it. The scratch holds a padded row and a vector more.
inline void poolPlane(const float* plane, const Pooling& given, float* __restrict out,
                      float* __restrict row) {
  const Pooling p = given;
  const auto larger = [](auto a, auto b) { return (a > b) | (a != a) ? a : b; };
  for (int64_t y = 0; y < p.outputHeight; ++y, out += p.outputWidth) {
    const int64_t top = y * p.strideY - p.padTop, padded = p.width + 2 * p.padLeft;
    for (int64_t x = 0; x < padded; ++x) row[x] = -__builtin_inff();
    for (int64_t from = top < 0 ? 0 : top; from < lesser(p.height, top + p.kernelHeight); ++from) {
      for (int64_t x = 0; x < p.width; ++x)
        row[p.padLeft + x] = larger(row[p.padLeft + x], plane[from * p.width + x]);
    }
    for (int64_t x = 0; x + p.kernelWidth <= padded; x += kLanes) {
      Floats largest = load<Floats>(row + x);
      for (int64_t tap = 1; tap < p.kernelWidth; ++tap)
        largest = larger(largest, load<Floats>(row + x + tap));
      store(row + x, largest);
    }
    for (int64_t x = 0; x < p.outputWidth; ++x) out[x] = row[x * p.strideX];
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
