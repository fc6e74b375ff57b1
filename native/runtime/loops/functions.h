// Activations, good to about 1e-6.
#pragma once

#include "runtime/loops/vectors.h"

namespace sparsetorch::runtime {
namespace {

/// 1.5 * 2^23. Adding it rounds a small number half to even, and leaves it in the low bits.
constexpr float kRounder = 12582912;

/// A NaN passes through.
ALWAYS_INLINE Floats clamped(Floats x, float low, float high) {
  return smaller(splat(high), larger(splat(low), x));
}

ALWAYS_INLINE Floats rounded(Floats x) { return (x + kRounder) - kRounder; }

/// Turns floats into a quantizer's levels.
struct Encoder {
  explicit Encoder(Quantizer given)
      : inverse(1 / given.scale),
        low(given.low),
        high(given.high),
        origin(Ints(splat(low + level_shift() + kRounder))) {}

  ALWAYS_INLINE LevelVector operator()(Floats x) const {
    // This order of arguments turns a NaN into a level.
    const Floats steps = smaller(larger(x * inverse, splat(low)), splat(high));
    return __builtin_convertvector(Ints(steps + kRounder) - origin, LevelVector);
  }

  float inverse;
  float low;
  float high;
  Ints origin;
};

/// Coefficients run from the highest power down.
template <int Terms>
ALWAYS_INLINE Floats polynomial(Floats x, const float (&coefficients)[Terms]) {
  const float* stored = from_memory(coefficients);
  Floats sum = splat(stored[0]);
#pragma GCC unroll 8
  for (int term = 1; term < Terms; term++) sum = multiply_add(sum, x, splat(stored[term]));
  return sum;
}

/// e^x = 2^n * e^r, with n the whole number nearest x / ln 2, and e^r by its series.
ALWAYS_INLINE Floats exponential(Floats given) {
  using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
  const Floats x = clamped(given, -80, 80);
  const Floats n_in_low_bits = multiply_add(x, splat(1.44269504f), splat(kRounder));
  const Floats n = n_in_low_bits - kRounder;
  const Floats r = multiply_add(n, splat(-1.42860677e-6f), multiply_add(n, splat(-0.693145752f), x));
  static constexpr float kSeries[] = {1.f / 720, 1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1, 1};
  return polynomial(r, kSeries) * Floats((Bits(n_in_low_bits) + 127) << 23);
}

ALWAYS_INLINE Floats sigmoid(Floats x) { return 1 / (1 + exponential(-x)); }

/// max(x, 0) - |x| / 2 * erfc(|x| / sqrt 2), with erfc by Abramowitz and Stegun's 7.1.28.
ALWAYS_INLINE Floats gelu(Floats x) {
  const Floats size = smaller(larger(x, -x), splat(10));
  const Floats z = size * 0.707106781f;
  static constexpr float kCoefficients[] = {
      0.0000430638f, 0.0002765672f, 0.0001520143f, 0.0092705272f, 0.0422820123f, 0.0705230784f, 1};
  Floats p = polynomial(z, kCoefficients);
  for (int squaring = 0; squaring < 4; squaring++) p *= p;
  return larger(Floats{}, x) - 0.5f * size / p;
}

ALWAYS_INLINE Floats gelu_by_tanh(Floats x) { return x * sigmoid(1.59576912f * (x + 0.044715f * x * x * x)); }

/// Near 0 by its series, where 2 * sigmoid(2x) - 1 would lose its digits.
ALWAYS_INLINE Floats hyperbolic_tangent(Floats x) {
  const Floats square = x * x;
  const Floats series = x + x * square * (-1.f / 3 + square * (2.f / 15));
  return square < 0.01f ? series : 2 * sigmoid(2 * x) - 1;
}

}  // namespace
}  // namespace sparsetorch::runtime
