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

// The normal distribution's tail by Abramowitz and Stegun's 7.1.26, good to 1e-7.
inline Floats gelu(Floats x) {
  constexpr float kHalfErfc[] = {0.5307027145f, -0.7265760135f, 0.7107068705f, -0.142248368f, 0.127414796f};
  const Floats size = absolute(x), t = 1 / multiplyAdd(size, broadcast(0.2316418883f), broadcast(1));
  const Floats tail = polynomial(t, kHalfErfc) * t * exponential(-0.5f * x * x);
  return multiplyAdd(-size, tail, maximum(Floats{}, x));
}

inline Floats timesSigmoid(Floats x, Floats of) { return x / (1 + exponential(-of)); }

inline Floats roundedLevel(Floats x, float inverse, const Quantizer& quantizer) {
  return within(x * inverse, quantizer.low, quantizer.high) + kRounder;
}

inline Floats fakeQuantized(Floats x, float inverse, const Quantizer& quantizer) {
  return (roundedLevel(x, inverse, quantizer) - kRounder) * quantizer.scale;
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

inline void applyStep(Step step, float* panel, int rows, int vectors, const float* residual) {
  const auto map = [&](auto change) {
    mapPanel(panel, rows, vectors, [change](Floats x, int64_t, int64_t) { return change(x); });
  };
  const Quantizer range = step.range;
  switch (step.kind) {
    case StepKind::clamp:
      return map([=](Floats x) { return within(x, range.low, range.high); });
    case StepKind::quantize:
      return map([=, inverse = 1 / range.scale](Floats x) { return fakeQuantized(x, inverse, range); });
    case StepKind::gelu:
      return map([](Floats x) { return gelu(x); });
    case StepKind::geluTanh:
      return map([](Floats x) { return timesSigmoid(x, 1.5957691216f * x * (1 + 0.044715f * x * x)); });
    case StepKind::silu:
      return map([](Floats x) { return timesSigmoid(x, x); });
    case StepKind::hardswish:
      return map([](Floats x) { return x * within(x + 3, 0, 6) / 6; });
    default:
      return mapPanel(panel, rows, vectors,
                      [=](Floats x, int64_t, int64_t at) { return x + load<Floats>(residual + at); });
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
