#pragma once

#include "kernels/cpu/layers.h"
#include "kernels/cpu/simd.h"

// The transforms of F(4x4, 3x3) (Lavin and Gray, 2016), for the points 0, 1, -1, 2, -1/2 and infinity,
// which round less than the usual 2 and -2.
namespace sparsetorch::SPARSETORCH_ISA {

constexpr float kFromImage[6][6] = {{1, 1.5, -2, -1.5, 1, 0}, {0, -1, -2.5, -0.5, 1, 0},
                                    {0, 1, 0.5, -2.5, 1, 0},  {0, -0.5, -1, 0.5, 1, 0},
                                    {0, 2, -1, -2, 1, 0},     {0, 1, 1.5, -2, -1.5, 1}};
constexpr float kFromKernel[6][3] = {{1, 0, 0},
                                     {-1. / 3, -1. / 3, -1. / 3},
                                     {1. / 3, -1. / 3, 1. / 3},
                                     {1. / 15, 2. / 15, 4. / 15},
                                     {-16. / 15, 8. / 15, -4. / 15},
                                     {0, 0, 1}};
constexpr float kToImage[4][6] = {
    {1, 1, 1, 1, 1, 0}, {0, 1, -1, 2, -0.5, 0}, {0, 1, 1, 4, 0.25, 0}, {0, 1, -1, 8, -0.125, 1}};

// to = M from M^T for each channel, where M is kOut by kIn and `entry` gives its constant entries.
template <int kOut, int kIn, typename Entry>
inline void sandwich(Entry entry, const Window from, const Window to, int64_t channels) {
  const auto combine = [&](int row, const Floats(&x)[kIn]) __attribute__((always_inline)) {
    Floats sum = -Floats{};
#pragma GCC unroll 6
    for (int k = 0; k < kIn; ++k) {
      if (entry(row, k) != 0)
        sum = entry(row, k) == 1 ? sum + x[k] : multiplyAdd(x[k], broadcast(entry(row, k)), sum);
    }
    return sum;
  };
  for (int64_t channel = 0; channel < channels; channel += kLanes) {
    Floats half[kOut][kIn];
    for (int j = 0; j < kIn; ++j) {
      Floats column[kIn];
#pragma GCC unroll 6
      for (int i = 0; i < kIn; ++i) {
        const bool inside = i >= from.top && i < from.bottom && j >= from.left && j < from.right;
        column[i] = inside ? load<Floats>(from.data +
                                          (from.start + i * from.rowStride + j * from.columnStride + channel))
                           : Floats{};
      }
#pragma GCC unroll 6
      for (int i = 0; i < kOut; ++i) half[i][j] = combine(i, column);
    }
    for (int i = 0; i < kOut && i < to.bottom; ++i) {
#pragma GCC unroll 6
      for (int j = 0; j < kOut; ++j) {
        if (j < to.right)
          store(to.data + to.start + i * to.rowStride + j * to.columnStride + channel, combine(j, half[i]));
      }
    }
  }
}

inline void transformTile(Transform kind, const Window& from, const Window& to, int64_t channels) {
  switch (kind) {
    case Transform::fromImage:
      return sandwich<6, 6>([](int i, int j) { return kFromImage[i][j]; }, from, to, channels);
    case Transform::fromKernel:
      return sandwich<6, 3>([](int i, int j) { return kFromKernel[i][j]; }, from, to, channels);
    case Transform::toImage:
      return sandwich<4, 6>([](int i, int j) { return kToImage[i][j]; }, from, to, channels);
    case Transform::fromGradient:
      return sandwich<6, 4>([](int i, int j) { return kToImage[j][i]; }, from, to, channels);
    case Transform::toKernel:
      return sandwich<3, 6>([](int i, int j) { return kFromKernel[j][i]; }, from, to, channels);
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
