#pragma once

#include "kernels/cpu/loops.h"
#include "kernels/cpu/simd.h"

namespace sparsetorch::SPARSETORCH_ISA {

constexpr int32_t kMagnitudeBits = 0x7fffffff;

inline int32_t magnitudeBits(float value) { return __builtin_bit_cast(int32_t, value) & kMagnitudeBits; }

inline void grdaStep(float* weight, float* accumulator, const float* grad, int64_t n, GrdaStep step) {
  // A weight too large for the caches is written past them, which saves reading its old value.
  const bool streams = n >= (1 << 20) && step.weightDecay == 0;
  const Floats threshold = broadcast(step.threshold);
  const auto update = [&](int64_t i, int64_t count) {
    Floats g = loadUpTo(grad + i, count, 0);
    if (step.weightDecay != 0) g += step.weightDecay * loadUpTo(weight + i, count, 0);
    const Floats a = loadUpTo(accumulator + i, count, 0) - step.lr * g;
    storeUpTo(accumulator + i, count, a);
    return a - clamp(a, -threshold, threshold);
  };
  int64_t i = 0;
  for (; i < n && reinterpret_cast<uintptr_t>(weight + i) % sizeof(Floats) != 0; ++i)
    weight[i] = update(i, 1)[0];
  for (; i + kLanes <= n; i += kLanes) storeAligned(weight + i, update(i, kLanes), streams);
  if (i < n) storeUpTo(weight + i, n - i, update(i, n - i));
  if (streams) __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

// Selects rather than multiplies, so that a pruned NaN becomes 0 and no -0 appears.
inline void maskedAdamStep(float* __restrict weight, const float* grad, float* __restrict mean,
                           float* __restrict square, const bool* __restrict keep, int64_t n, AdamStep step) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(keep);
  for (int64_t i = 0; i < n; ++i) {
    const float g = grad[i] + step.penalty * weight[i];
    const float m = mean[i] += step.meanRate * (g - mean[i]);
    const float v = square[i] = step.squareKept * square[i] + step.squareRate * g * g;
    const float w =
        weight[i] * step.shrink - step.stepSize * m / (__builtin_sqrtf(v) / step.rootCorrection + step.eps);
    weight[i] = __builtin_bit_cast(float, __builtin_bit_cast(int32_t, w) & (keep ? -int32_t{bytes[i]} : -1));
  }
}

inline void applyMask(float* __restrict weight, const bool* __restrict keep, int64_t n) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(keep);
  for (int64_t i = 0; i < n; ++i) {
    weight[i] = __builtin_bit_cast(float, __builtin_bit_cast(int32_t, weight[i]) & -int32_t{bytes[i]});
  }
}

inline void countHighDigits(const float* __restrict scores, int64_t n, uint32_t* __restrict counts) {
#pragma GCC unroll 8
  for (int64_t i = 0; i < n; ++i) ++counts[magnitudeBits(scores[i]) >> kLowDigitBits];
}

// Few values share a high digit, so find them 64 at a time and visit those alone.
inline void countLowDigits(const float* scores, int64_t n, uint32_t highDigit, uint32_t* counts) {
  const auto wanted = static_cast<int32_t>(highDigit);
  int64_t i = 0;
  for (; i + 64 <= n; i += 64) {
    uint64_t found = 0;
    for (int lane = 0; lane < 64; lane += kLanes) {
      found |= laneBits((load<Ints>(scores + i + lane) & kMagnitudeBits) >> kLowDigitBits == wanted) << lane;
    }
    for (; found; found &= found - 1)
      ++counts[magnitudeBits(scores[i + __builtin_ctzll(found)]) % kLowDigits];
  }
  for (; i < n; ++i) {
    if (magnitudeBits(scores[i]) >> kLowDigitBits == wanted) ++counts[magnitudeBits(scores[i]) % kLowDigits];
  }
}

inline void maskAbove(const float* __restrict scores, int64_t n, uint32_t threshold, int64_t ties,
                      bool* __restrict keep) {
  constexpr int64_t kStretch = 1024;
  for (int64_t begin = 0; begin < n; begin += kStretch) {
    const int64_t end = begin + kStretch < n ? begin + kStretch : n;
    const auto bits = static_cast<int32_t>(threshold);
    const int32_t highestPruned = ties > 0 ? bits : bits - 1;
    int32_t tiesPruned = 0;
    for (int64_t i = begin; i < end; ++i) {
      keep[i] = magnitudeBits(scores[i]) > highestPruned;
      tiesPruned += magnitudeBits(scores[i]) == bits;
    }
    if (ties == 0) continue;
    // Give back the ties that this stretch pruned beyond the quota.
    ties -= tiesPruned;
    for (int64_t i = end - 1; ties < 0; --i) {
      if (magnitudeBits(scores[i]) == bits) keep[i] = true, ++ties;
    }
  }
}

inline Split maskOutside(const float* __restrict scores, int64_t n, Bracket bracket, bool* __restrict keep,
                         Shortlist shortlist) {
  Split split{0, 0};
  const auto list = [&](int64_t i) {
    shortlist.offsets[split.inside] = static_cast<int32_t>(i);
    shortlist.values[split.inside++] = scores[i];
  };
  for (int64_t begin = 0; begin < n; begin += 64) {
    if (split.inside + 64 > shortlist.room) return {0, -1};
    if (begin + 64 > n) {
      for (int64_t i = begin; i < n; ++i) {
        keep[i] = magnitudeBits(scores[i]) >= bracket.low;
        split.below += !keep[i];
        if (keep[i] && magnitudeBits(scores[i]) <= bracket.high) list(i);
      }
      break;
    }
    uint64_t below = 0, above = 0;
    for (int lane = 0; lane < 64; lane += kLanes) {
      const Ints bits = load<Ints>(scores + begin + lane) & kMagnitudeBits;
      below |= laneBits(bits < bracket.low) << lane;
      above |= laneBits(bits > bracket.high) << lane;
    }
    for (int i = 0; i < 64; ++i) keep[begin + i] = magnitudeBits(scores[begin + i]) >= bracket.low;
    split.below += __builtin_popcountll(below);
    for (uint64_t inside = ~(below | above); inside; inside &= inside - 1)
      list(begin + __builtin_ctzll(inside));
  }
  return split;
}

}  // namespace sparsetorch::SPARSETORCH_ISA
