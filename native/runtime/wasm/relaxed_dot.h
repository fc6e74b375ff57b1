// Relaxed SIMD's dot products of bytes are only specified for seven bits of their second operand. With all
// eight, x86 reads it as unsigned and Arm as signed, and older CPUs overflow. So each is tried as it loads.
#pragma once

#include <wasm_simd128.h>

#include <cstdint>
#include <initializer_list>

namespace sparsetorch::runtime {

struct RelaxedDot {
  bool is_exact;
  bool reads_signed;
};

/// `dot` sums `terms` products. It is tried on the extremes of a level, and on these weights.
template <typename Dot>
RelaxedDot probe(int terms, std::initializer_list<int8_t> extreme_weights, Dot dot) {
  constexpr uint8_t kExtremeLevels[] = {127, 128, 255};
  bool is_unsigned = true;
  bool is_signed = true;
  for (const int8_t weight : extreme_weights) {
    for (const uint8_t level : kExtremeLevels) {
      // Volatile, so that no compiler answers in the CPU's place.
      volatile v128_t weights = wasm_i8x16_splat(weight);
      volatile v128_t levels = wasm_u8x16_splat(level);
      const int32_t sum = dot(weights, levels);
      is_unsigned &= sum == terms * weight * level;
      is_signed &= sum == terms * weight * int8_t(level);
    }
  }
  return {.is_exact = is_unsigned || is_signed, .reads_signed = is_signed};
}

/// Of four bytes, with any pair of weights but -128 twice.
inline const RelaxedDot relaxed_dot = probe(4, {-127, 127}, [](v128_t weights, v128_t levels) {
  return wasm_i32x4_extract_lane(wasm_i32x4_relaxed_dot_i8x16_i7x16_add(weights, levels, v128_t{}), 0);
});

/// Of two bytes, with the largest pairs of weights that a packer leaves.
inline const RelaxedDot relaxed_pairs = probe(2, {-64, 64}, [](v128_t weights, v128_t levels) {
  return wasm_i16x8_extract_lane(wasm_i16x8_relaxed_dot_i8x16_i7x16(weights, levels), 0);
});

}  // namespace sparsetorch::runtime
