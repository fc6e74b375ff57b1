// A dense int8 tile with Arm's i8mm, which multiplies two rows by two outputs over two words at once.
#pragma once

#include "runtime/loops/vectors.h"

namespace sparsetorch::runtime {
namespace {

/// `[pair of rows][pair of outputs]`. Each vector has the first row's two sums, and then the second's.
template <int Rows, int Vectors>
using SquareSums = int32x4_t[(Rows + 1) / 2][2 * Vectors];

/// Adds the products of the next `Words` words, one or two. An odd last row is paired with itself.
template <int Rows, int Vectors, int Words>
ALWAYS_INLINE void add_squares(SquareSums<Rows, Vectors>& sums, const uint8_t* const* rows, int64_t at,
                               const uint8_t* weights) {
  constexpr int kPairs = (Rows + 1) / 2;
  const auto words_of = [&](int row) __attribute__((always_inline)) {
    return Words == 2 ? load<int8x8_t>(rows[row] + at) : int8x8_t(vdup_n_s32(load<int32_t>(rows[row] + at)));
  };
  int8x16_t levels[kPairs];
#pragma GCC unroll 3
  for (int pair = 0; pair < kPairs; pair++) {
    levels[pair] = vcombine_s8(words_of(2 * pair), words_of(smaller(2 * pair + 1, Rows - 1)));
  }
#pragma GCC unroll 4
  for (int v = 0; v < Vectors; v++) {
    const auto first = load<int32x4_t>(weights + 16 * v);
    const auto second = Words == 2 ? load<int32x4_t>(weights + 16 * (Vectors + v)) : int32x4_t{};
    const auto left = int8x16_t(vzip1q_s32(first, second));
    const auto right = int8x16_t(vzip2q_s32(first, second));
#pragma GCC unroll 3
    for (int pair = 0; pair < kPairs; pair++) {
      sums[pair][2 * v] = vmmlaq_s32(sums[pair][2 * v], levels[pair], left);
      sums[pair][2 * v + 1] = vmmlaq_s32(sums[pair][2 * v + 1], levels[pair], right);
    }
  }
}

/// As `dense_tile`, from the same panels.
template <int Rows, int Vectors>
ALWAYS_INLINE void matrix_tile(const Source& source, int64_t first_row, const uint8_t* weights, float* tile) {
  constexpr int64_t kWordBytes = 16 * Vectors;
  const int64_t bytes = 4 * source.segment_words;
  SquareSums<Rows, Vectors> sums = {};
  for (int64_t segment = 0; segment < source.segments; segment++) {
    const uint8_t* rows[Rows];
    for (int row = 0; row < Rows; row++) {
      rows[row] = source.data + source.row_offsets[first_row + row] + source.segment_offsets[segment];
    }
    int64_t at = 0;
    for (; at + 8 <= bytes; at += 8, weights += 2 * kWordBytes) {
      add_squares<Rows, Vectors, 2>(sums, rows, at, weights);
    }
    if (at == bytes) continue;
    add_squares<Rows, Vectors, 1>(sums, rows, at, weights);
    weights += kWordBytes;
  }
#pragma GCC unroll 6
  for (int row = 0; row < Rows; row++) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) {
      const auto left = int64x2_t(sums[row / 2][2 * v]);
      const auto right = int64x2_t(sums[row / 2][2 * v + 1]);
      store(tile + row * kPanelWidth + v * kLanes,
            row % 2 == 0 ? vzip1q_s64(left, right) : vzip2q_s64(left, right));
    }
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
