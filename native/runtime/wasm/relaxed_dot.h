// Relaxed SIMD's dot product of bytes is only specified for seven bits of its second operand. With all eight,
// x86's VNNI reads it as unsigned, Arm's reads it as signed, and older CPUs saturate or wrap.
#pragma once

#include <wasm_simd128.h>

#include <cstdint>

namespace sparsetorch::runtime {

struct RelaxedDot {
  bool is_exact;
  bool reads_signed;
};

/// What it gives for four equal products.
inline int32_t relaxed_dot_of(int8_t weight, uint8_t level) {
  // Volatile, so that no compiler answers in the CPU's place.
  volatile v128_t weights = wasm_i8x16_splat(weight);
  volatile v128_t levels = wasm_u8x16_splat(level);
  const v128_t sums = wasm_i32x4_relaxed_dot_i8x16_i7x16_add(weights, levels, wasm_i32x4_splat(0));
  return wasm_i32x4_extract_lane(sums, 0);
}

/// Tries it on the extremes of both operands.
inline RelaxedDot probe_relaxed_dot() {
  constexpr int8_t kWeights[] = {-128, 127};
  constexpr uint8_t kLevels[] = {127, 128, 255};
  bool is_unsigned = true;
  bool is_signed = true;
  for (const int8_t weight : kWeights) {
    for (const uint8_t level : kLevels) {
      const int32_t sum = relaxed_dot_of(weight, level);
      is_unsigned &= sum == 4 * weight * level;
      is_signed &= sum == 4 * weight * int8_t(level);
    }
  }
  return {.is_exact = is_unsigned || is_signed, .reads_signed = is_signed};
}

inline const RelaxedDot relaxed_dot = probe_relaxed_dot();

}  // namespace sparsetorch::runtime
