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
        origin(Ints(splat(low + kLevelShift + kRounder))) {}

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

/// e^x = 2^n * e^r, with n the whole number nearest x / ln 2, and e^r by its series.
ALWAYS_INLINE Floats exponential(Floats given) {
  const Floats x = clamped(given, -80, 80);
  const Floats n = rounded(x * 1.44269504f);
  const Floats r = x - n * 0.693145752f - n * 1.42860677e-6f;
  Floats series = r * (1.f / 720) + 1.f / 120;
  series = series * r + 1.f / 24;
  series = series * r + 1.f / 6;
  series = series * r + 0.5f;
  series = series * r + 1;
  series = series * r + 1;
  return series * Floats((__builtin_convertvector(n, Ints) + 127) << 23);
}

ALWAYS_INLINE Floats sigmoid(Floats x) { return 1 / (1 + exponential(-x)); }

/// max(x, 0) - |x| / 2 * erfc(|x| / sqrt 2), with erfc by Abramowitz and Stegun's 7.1.28.
ALWAYS_INLINE Floats gelu(Floats x) {
  const Floats size = smaller(larger(x, -x), splat(10));
  const Floats z = size * 0.707106781f;
  Floats p = z * 0.0000430638f + 0.0002765672f;
  p = p * z + 0.0001520143f;
  p = p * z + 0.0092705272f;
  p = p * z + 0.0422820123f;
  p = p * z + 0.0705230784f;
  p = p * z + 1;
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
