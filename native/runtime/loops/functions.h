// Activations, good to about 1e-6.
#pragma once

#include "runtime/loops/vectors.h"

namespace sparsetorch::runtime {
namespace {

/// e^x = 2^n * e^r, with n the whole number nearest x / ln 2, and e^r by its series.
ALWAYS_INLINE Floats exponential(Floats given) {
  constexpr float kRounder = 12582912;  // 1.5 * 2^23: adding it leaves no fraction.
  const Floats x = larger(splat(-80), smaller(splat(80), given));
  const Floats n = (x * 1.44269504f + kRounder) - kRounder;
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

template <Activation kind>
ALWAYS_INLINE Floats activated(Floats x) {
  switch (kind) {
    case Activation::kRelu:
      return larger(Floats{}, x);
    case Activation::kGelu:
      return gelu(x);
    case Activation::kGeluTanh:
      return x * sigmoid(1.59576912f * (x + 0.044715f * x * x * x));
    case Activation::kSilu:
      return x * sigmoid(x);
    case Activation::kTanh:
      return 2 * sigmoid(2 * x) - 1;
    case Activation::kNone:
      break;
  }
  return x;
}

}  // namespace
}  // namespace sparsetorch::runtime
