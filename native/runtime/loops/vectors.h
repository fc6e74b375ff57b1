// What differs between instruction sets: a vector's width, and the integer dot product.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "runtime/loops.h"

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace sparsetorch::runtime {
namespace {

#if defined(__AVX512VNNI__)
constexpr int kLanes = 16;
constexpr int kPanelVectors = 4;
using Level = uint8_t;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
constexpr int kPanelVectors = 2;
// AVX2's product of bytes saturates. That of 16-bit words is exact.
using Level = int16_t;
#else
constexpr int kLanes = 4;
constexpr int kPanelVectors = 2;
using Level = int32_t;
#endif

constexpr int kGroup = 4 / sizeof(Level);
constexpr int kPanelWidth = kLanes * kPanelVectors;

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using LevelVector = Level __attribute__((vector_size(sizeof(Level) * kLanes)));

template <typename Vector>
ALWAYS_INLINE Vector load(const void* from) {
  Vector vector;
  std::memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename Vector>
ALWAYS_INLINE void store(void* to, Vector vector) {
  std::memcpy(to, &vector, sizeof vector);
}

ALWAYS_INLINE Floats splat(float value) { return value - Floats{}; }

/// `kGroup` int8 weights for each lane, in the form that `add_dot` takes.
ALWAYS_INLINE Ints load_weights(const uint8_t* from) {
#if defined(__AVX512VNNI__)
  return load<Ints>(from);
#elif defined(__AVX2__)
  return Ints(_mm256_cvtepi8_epi16(load<__m128i>(from)));
#else
  using Bytes = int8_t __attribute__((vector_size(kLanes)));
  return __builtin_convertvector(load<Bytes>(from), Ints);
#endif
}

/// Adds to each lane the dot product of its weights with the `kGroup` levels in `levels`.
ALWAYS_INLINE void add_dot(Ints& sums, int32_t levels, Ints weights) {
  const Ints repeated = levels + Ints{};
  // As assembly, since with the intrinsics GCC moves every sum between registers at each step.
#if defined(__AVX512VNNI__)
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(repeated), "v"(weights));
#elif defined(__AVX2__)
  const Ints products = Ints(_mm256_madd_epi16(__m256i(repeated), __m256i(weights)));
  asm("vpaddd %1, %0, %0" : "+x"(sums) : "x"(products));
#else
  sums += repeated * weights;
#endif
}

template <typename Value>
ALWAYS_INLINE Value larger(Value a, Value b) {
  return a > b ? a : b;
}

template <typename Value>
ALWAYS_INLINE Value smaller(Value a, Value b) {
  return a < b ? a : b;
}

/// Combines all lanes into one number, by halves.
template <int Lanes, typename Vector, typename Combine>
ALWAYS_INLINE float fold(Vector vector, Combine combine) {
  if constexpr (Lanes == 2) {
    return combine(vector[0], vector[1]);
  } else {
    typedef float Half __attribute__((vector_size(2 * Lanes)));
    Half halves[2];
    std::memcpy(halves, &vector, sizeof vector);
    return fold<Lanes / 2>(combine(halves[0], halves[1]), combine);
  }
}

ALWAYS_INLINE float sum_of(Floats vector) {
  return fold<kLanes>(vector, [](auto a, auto b) { return a + b; });
}

ALWAYS_INLINE float largest_of(Floats vector) {
  return fold<kLanes>(vector, [](auto a, auto b) { return larger(a, b); });
}

/// Takes lanes from a and b in turn, starting at lane `From` of each.
template <int From, int... Lane>
ALWAYS_INLINE Floats interleave(Floats a, Floats b, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (From + Lane / 2 + Lane % 2 * kLanes)...);
#else
  return __builtin_shuffle(a, b, Ints{(From + Lane / 2 + Lane % 2 * kLanes)...});
#endif
}

/// Interleaving the two halves of a square's rows, log2(side) times, transposes it.
ALWAYS_INLINE void transpose(Floats (&rows)[kLanes]) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>{};
#pragma GCC unroll 4
  for (int side = kLanes; side > 1; side /= 2) {
    Floats mixed[kLanes];
#pragma GCC unroll 8
    for (int row = 0; row < kLanes / 2; row++) {
      mixed[2 * row] = interleave<0>(rows[row], rows[row + kLanes / 2], lanes);
      mixed[2 * row + 1] = interleave<kLanes / 2>(rows[row], rows[row + kLanes / 2], lanes);
    }
#pragma GCC unroll 16
    for (int row = 0; row < kLanes; row++) rows[row] = mixed[row];
  }
}

/// Calls `work` with a count from 1 to `kTileRows` as a constant.
template <int Most = kTileRows, typename Work>
ALWAYS_INLINE void with_constant_rows(int64_t rows, Work work) {
  if (rows == Most) {
    work(std::integral_constant<int, Most>{});
  } else if constexpr (Most > 1) {
    with_constant_rows<Most - 1>(rows, work);
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
