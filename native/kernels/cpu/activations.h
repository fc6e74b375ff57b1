#pragma once

#include "kernels/cpu/layers.h"
#include "kernels/cpu/simd.h"

namespace sparsetorch::SPARSETORCH_ISA {

// Adding this rounds a small float half to even, and leaves the integer in its low bits.
constexpr float kRounder = 0x1.8p23f;

// In this order, x86's minimum and maximum pass a NaN on.
inline Floats within(Floats x, float low, float high) {
  return minimum(broadcast(high), maximum(broadcast(low), x));
}

// Below -60 it is 0, so that no later product is subnormal.
inline Floats exponential(Floats given) {
  constexpr float kTaylor[] = {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1, 1};
  const Floats x = within(given, -61, 80);
  const Floats shifted = multiplyAdd(x, broadcast(1.44269504f), broadcast(kRounder)),
               twos = shifted - kRounder;
  const Floats rest =
      multiplyAdd(twos, broadcast(2.12194440e-4f), multiplyAdd(twos, broadcast(-0.693359375f), x));
  const Floats power = polynomial(rest, kTaylor) * Floats((Ints(shifted) + 127) << 23);
  return Floats(Ints(power) & ~(x < -60));
}

inline Floats fakeQuantized(Floats x, float inverse, const Quantizer& quantizer) {
  return ((within(x * inverse, quantizer.low, quantizer.high) + kRounder) - kRounder) * quantizer.scale;
}

// Replaces each vector of some rows by change(vector, row, offset).
template <typename Change>
inline void mapPanel(float* panel, int64_t rows, int vectors, Change change) {
  for (int64_t row = 0; row < rows; ++row) {
#pragma GCC unroll 2
    for (int64_t at = row * kPanel, end = at + vectors * kLanes; at < end; at += kLanes)
      store(panel + at, change(load<Floats>(panel + at), row, at));
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
