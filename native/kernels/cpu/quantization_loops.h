#pragma once

#include "kernels/cpu/loops.h"
#include "kernels/cpu/simd.h"

namespace sparsetorch::SPARSETORCH_ISA {

// Adding a number whose last bit is worth one step, then taking it away, rounds half to even.
template <bool kIsFloatGrid>
inline Floats roundToGrid(Floats x, const Grid& grid) {
  Floats magic = broadcast(0x1.8p23f);
  if constexpr (kIsFloatGrid) {
    const auto powerOfTwo = reinterpret_cast<Floats>(reinterpret_cast<Ints>(x) & 0x7f800000);
    magic *= maximum(powerOfTwo, broadcast(grid.smallestNormal)) * grid.relativeStep;
  }
  return (x + magic) - magic;
}

inline Range minMax(const float* values, int64_t n) {
  constexpr int kChains = 4;
  Floats low[kChains], high[kChains];
  Ints isNan{};
  for (int chain = 0; chain < kChains; ++chain) low[chain] = high[chain] = broadcast(values[0]);
  const auto take = [&](int chain, Floats x) {
    low[chain] = minimum(x, low[chain]);
    high[chain] = maximum(x, high[chain]);
    isNan |= x != x;
  };
  int64_t i = 0;
  for (; i + kChains * kLanes <= n; i += kChains * kLanes) {
    for (int chain = 0; chain < kChains; ++chain) take(chain, load<Floats>(values + i + chain * kLanes));
  }
  for (; i < n; i += kLanes) take(0, loadUpTo(values + i, n - i, values[0]));
  if (laneBits(isNan)) return {__builtin_nanf(""), __builtin_nanf("")};

  const Floats lows = minimum(minimum(low[0], low[1]), minimum(low[2], low[3]));
  const Floats highs = maximum(maximum(high[0], high[1]), maximum(high[2], high[3]));
  Range range{lows[0], highs[0]};
  for (int lane = 1; lane < kLanes; ++lane) {
    range = {lows[lane] < range.min ? lows[lane] : range.min,
             highs[lane] > range.max ? highs[lane] : range.max};
  }
  return range;
}

template <bool kIsFloatGrid>
inline bool fakeQuantizeOn(const float* values, int64_t n, float scale, const Grid grid, float* out,
                           bool* inside) {
  const float inverse = 1 / scale;
  const Floats low = broadcast(grid.low), high = broadcast(grid.high);
  Ints isNan{};
  const auto quantize = [&](int64_t i, int64_t count) {
    const Floats x = loadUpTo(values + i, count, 0);
    isNan |= x != x;
    // The wide clamp only keeps the rounding trick in its range.
    const Floats level = roundToGrid<kIsFloatGrid>(clamp(x * inverse, 2 * low - 2, 2 * high + 2), grid);
    const Floats clamped = clamp(level, low, high);
    storeUpTo(out + i, count, clamped * scale);
    if (inside) storeFlags(inside + i, count, clamped == level);
  };
  int64_t i = 0;
  for (; i + kLanes <= n; i += kLanes) quantize(i, kLanes);
  if (i < n) quantize(i, n - i);
  return !laneBits(isNan);
}

inline bool fakeQuantize(const float* values, int64_t n, float scale, Grid grid, float* out, bool* inside) {
  return (grid.relativeStep > 0 ? fakeQuantizeOn<true> : fakeQuantizeOn<false>)(values, n, scale, grid, out,
                                                                                inside);
}

// x^p for x >= 0, as 2^(p log2 x) by polynomials, to about one part in 100,000. Values whose
// power would underflow give the smallest normal float.
inline Floats power(Floats x, float p) {
  const Ints bits = reinterpret_cast<Ints>(x);
  const Floats m = reinterpret_cast<Floats>((bits & 0x007fffff) | 0x3f800000) - 1.5f;
  const Floats log2m = polynomial(m, {-0.0245685347f, 0.0439074798f, -0.07079686f, 0.141724736f,
                                      -0.320613035f, 0.961820821f, 0.584962501f});
  const Floats exponent = __builtin_convertvector(bits >> 23, Floats) - 127.0f;
  const Floats y = maximum((log2m + exponent) * p, broadcast(-125));
  const Floats shifted = y + 0x1.8p23f;
  const Floats fraction =
      polynomial(y - (shifted - 0x1.8p23f), {0.00966636852f, 0.0559219758f, 0.24022349f, 0.693121045f, 1.0f});
  return reinterpret_cast<Floats>(reinterpret_cast<Ints>(fraction) + (reinterpret_cast<Ints>(shifted) << 23));
}

// Adds to `errors`, for each shrink, the sum of what `addError` makes of each value's level.
template <typename AddError>
inline void sumOverShrinks(const float* values, int64_t n, float inverseScale, const Shrinks& shrinks,
                           float* errors, const AddError& addError) {
  // Four candidates at once, because one is a long chain of dependent instructions.
  for (int first = 0; first < shrinks.count; first += kShrinksAtOnce) {
    Floats sums[kShrinksAtOnce] = {}, factors[kShrinksAtOnce];
    for (int k = 0; k < kShrinksAtOnce; ++k)
      factors[k] = broadcast(inverseScale * shrinks.inverses[first + k]);
    for (int64_t i = 0; i < n; i += kLanes) {
      const Floats x = loadUpTo(values + i, n - i, 0);
#pragma GCC unroll 4
      for (int k = 0; k < kShrinksAtOnce; ++k) sums[k] = addError(x * factors[k], sums[k]);
    }
    for (int k = 0; k < kShrinksAtOnce; ++k) errors[first + k] += sumOfLanes(sums[k]);
  }
}

template <bool kIsFloatGrid>
inline void addAnyErrors(const float* values, int64_t n, float inverseScale, const Grid grid,
                         const Shrinks& shrinks, float* errors) {
  const Floats low = broadcast(grid.low), high = broadcast(grid.high);
  sumOverShrinks(
      values, n, inverseScale, shrinks, errors, [=, norm = shrinks.norm](Floats level, Floats sum) {
        return sum + power(absolute(roundToGrid<kIsFloatGrid>(clamp(level, low, high), grid) - level), norm);
      });
}

inline void roundingErrors(const float* values, int64_t n, float inverseScale, Grid grid,
                           const Shrinks& shrinks, float* errors) {
  for (int i = 0; i < shrinks.count; ++i) errors[i] = 0;
  if (grid.relativeStep > 0) return addAnyErrors<true>(values, n, inverseScale, grid, shrinks, errors);
  if (!shrinks.hasSmallPower) return addAnyErrors<false>(values, n, inverseScale, grid, shrinks, errors);

  // Most values are clipped by no shrink, so their error is at most a half and a short polynomial
  // gives its power. The others are set aside for the general formula.
  float inner[kLongestPiece], outer[kLongestPiece + kLanes];
  int64_t outerCount = 0, padded = 0;
  for (; padded < n; padded += kLanes) {
    const Floats x = loadUpTo(values + padded, n - padded, 0);
    const Floats farthest = x * (inverseScale * shrinks.largestInverse);
    const Ints isClipped = (farthest < grid.low - 0.5f) | (farthest > grid.high + 0.5f);
    storeUpTo(inner + padded, kLanes, isClipped ? Floats{} : x);
    for (uint64_t lanes = laneBits(isClipped); lanes; lanes &= lanes - 1)
      outer[outerCount++] = values[padded + __builtin_ctzll(lanes)];
  }
  storeUpTo(outer + outerCount, kLanes, Floats{});
  addAnyErrors<false>(outer, (outerCount + kLanes - 1) / kLanes * kLanes, inverseScale, grid, shrinks,
                      errors);
  sumOverShrinks(inner, padded, inverseScale, shrinks, errors,
                 [copy = shrinks, grid](Floats level, Floats sum) {
                   const Floats error = level - roundToGrid<false>(level, grid);
                   return multiplyAdd(error * error, polynomial(absolute(error), copy.smallPower), sum);
                 });
}

// Outputs are independent, so several vectors of them stay in registers while all earlier errors reach them.
template <int kVectors>
inline void compensateOutputs(const Compensation& block, int64_t first, int64_t lanes) {
  for (int64_t i = 0; i < block.inputs; ++i) {
    const float* factors = block.factorByColumn + i * block.inputs;
    const auto at = [&](int64_t input, int vector) {
      return input * block.outputs + first + vector * kLanes;
    };
    Floats weights[kVectors];
    for (int k = 0; k < kVectors; ++k) weights[k] = loadUpTo(block.weight + at(i, k), lanes, 0);
    for (int64_t j = 0; j < i; ++j) {
      for (int k = 0; k < kVectors; ++k)
        weights[k] -= factors[j] * loadUpTo(block.errors + at(j, k), lanes, 0);
    }
    for (int k = 0; k < kVectors; ++k) {
      Floats value = weights[k];
      if (block.scale) {
        const Floats scale = loadUpTo(block.scale + at(i, k), lanes, 1),
                     offset = loadUpTo(block.zeroPoint + at(i, k), lanes, 0);
        const Floats level = clamp(value / scale, block.grid.low - offset, block.grid.high - offset);
        value =
            (block.grid.relativeStep > 0 ? roundToGrid<true> : roundToGrid<false>)(level, block.grid) * scale;
      }
      if (block.keep) value = loadUpTo(block.keep + at(i, k), lanes, 0) == 0 ? Floats{} : value;
      storeUpTo(block.errors + at(i, k), lanes, (weights[k] - value) / factors[i]);
      storeUpTo(block.weight + at(i, k), lanes, value);
    }
  }
}

inline void compensate(const Compensation& block, int64_t begin, int64_t end) {
  for (; begin + 4 * kLanes <= end; begin += 4 * kLanes) compensateOutputs<4>(block, begin, kLanes);
  for (; begin < end; begin += kLanes)
    compensateOutputs<1>(block, begin, end - begin < kLanes ? end - begin : kLanes);
}

inline void selectOrZero(const float* __restrict values, const bool* __restrict keep, int64_t n,
                         float* __restrict out) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(keep);
  for (int64_t i = 0; i < n; ++i) {
    out[i] = __builtin_bit_cast(float, __builtin_bit_cast(int32_t, values[i]) & -int32_t{bytes[i]});
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
