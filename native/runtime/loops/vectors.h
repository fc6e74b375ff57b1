// What differs between instruction sets: a vector's width, and the integer dot product.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__ARM_FEATURE_DOTPROD)
#include <arm_neon.h>
#elif defined(__wasm_relaxed_simd__)
#include "runtime/wasm/relaxed_dot.h"
#elif defined(__wasm__)
#include <wasm_simd128.h>
#endif

#include "runtime/loops.h"

#define ALWAYS_INLINE inline __attribute__((always_inline))

namespace sparsetorch::runtime {
namespace {

#if defined(__AVX512VNNI__)
constexpr int kLanes = 16;
constexpr int kPanelVectors = 4;
using Level = uint8_t;
#elif defined(__AVXVNNI__)
constexpr int kLanes = 8;
constexpr int kPanelVectors = 2;
using Level = uint8_t;
#elif defined(__ARM_FEATURE_DOTPROD)
constexpr int kLanes = 4;
constexpr int kPanelVectors = 4;
using Level = int8_t;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
constexpr int kPanelVectors = 2;
using Level = uint8_t;
#elif defined(__wasm_relaxed_simd__)
constexpr int kLanes = 4;
constexpr int kPanelVectors = 2;
using Level = uint8_t;
#elif defined(__wasm__)
constexpr int kLanes = 4;
constexpr int kPanelVectors = 2;
using Level = int16_t;
#else
constexpr int kLanes = 4;
constexpr int kPanelVectors = 2;
using Level = int32_t;
#endif

/// Some dot products hold each pair of products in 16 bits, so the sum of two weights must be small enough.
#if defined(SPARSETORCH_ISA_relaxed_dot)
// V8's first compiler for Arm does that, with signed levels, and only -128 twice overflows.
constexpr int kLargestPair = INT16_MAX / 128;
#elif defined(__wasm_relaxed_simd__) || \
    (defined(__AVX2__) && !defined(__AVX512VNNI__) && !defined(__AVXVNNI__))
constexpr int kLargestPair = INT16_MAX / UINT8_MAX;
#else
constexpr int kLargestPair = 0;
#endif
constexpr bool kSumsPairs = kLargestPair > 0;

#if defined(__wasm__)
constexpr bool kIsWasm = true;
#else
constexpr bool kIsWasm = false;
#endif

constexpr int kGroup = 4 / sizeof(Level);
constexpr int kPanelWidth = kLanes * kPanelVectors;

/// The rows of a product whose sums stay in registers. WebAssembly must fit x86's sixteen.
constexpr int64_t kTileRows = kIsWasm ? 4 : 6;

/// What is taken off a level so that the dot product reads it rightly.
ALWAYS_INLINE int level_shift() {
#if defined(SPARSETORCH_ISA_relaxed_dot)
  return relaxed_dot.reads_signed ? 128 : 0;
#elif defined(__wasm_relaxed_simd__)
  return relaxed_pairs.reads_signed ? 128 : 0;
#else
  return std::is_same_v<Level, int8_t> ? 128 : 0;
#endif
}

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

/// Asks for memory that will soon be read, and which must exist. WebAssembly has no hint but a load.
ALWAYS_INLINE void fetch_ahead(const uint8_t* upcoming) {
#if defined(__wasm__)
  [[maybe_unused]] const uint8_t unused = *static_cast<const volatile uint8_t*>(upcoming);
#else
  __builtin_prefetch(upcoming, 0, 2);
#endif
}

/// Hides what a table of constants holds. V8 would build each anew at every use, where a load costs less.
template <typename Value>
ALWAYS_INLINE const Value* from_memory(const Value* constants) {
#if defined(__wasm__)
  asm("" : "+r"(constants));
#endif
  return constants;
}

/// The word at `from`, in every lane.
template <typename Vector>
ALWAYS_INLINE Vector spread(const void* from) {
  return load<decltype(+Vector{}[0])>(from) - Vector{};
}

/// The bytes that a dense weight's word is stored in.
template <typename Vector>
constexpr int kWeightBytes = std::is_same_v<Vector, Ints> ? kGroup : 4;

/// One word of weights for each lane, in the form that `add_product` takes.
template <typename Vector>
ALWAYS_INLINE Vector load_weights(const uint8_t* from) {
  if constexpr (kWeightBytes<Vector> == 4) {
    return load<Vector>(from);
  } else {
#if defined(__wasm__)
    return Vector(wasm_i16x8_load8x8(from));
#else
    typedef int8_t Bytes __attribute__((vector_size(kLanes)));
    return __builtin_convertvector(load<Bytes>(from), Vector);
#endif
  }
}

/// a * b + c. Other targets' compilers fuse the two by themselves.
ALWAYS_INLINE Floats multiply_add(Floats a, Floats b, Floats c) {
#if defined(__wasm_relaxed_simd__)
  return Floats(wasm_f32x4_relaxed_madd(v128_t(a), v128_t(b), v128_t(c)));
#else
  return a * b + c;
#endif
}

ALWAYS_INLINE void add_product(Floats& sums, Floats inputs, Floats weights) {
  sums = multiply_add(inputs, weights, sums);
}

/// Adds to each lane the dot product of its word of levels and its word of weights.
ALWAYS_INLINE void add_product(Ints& sums, Ints levels, Ints weights) {
  // As assembly, since with the intrinsics GCC moves every sum between registers at each step.
#if defined(__AVX512VNNI__)
  asm("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(levels), "v"(weights));
#elif defined(__AVXVNNI__)
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(levels), "x"(weights));
#elif defined(__ARM_FEATURE_DOTPROD)
  sums = Ints(vdotq_s32(int32x4_t(sums), int8x16_t(levels), int8x16_t(weights)));
#elif defined(__AVX2__)
  const __m256i pairs = _mm256_maddubs_epi16(__m256i(levels), __m256i(weights));
  const Ints products = Ints(_mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
  asm("vpaddd %1, %0, %0" : "+x"(sums) : "x"(products));
#elif defined(SPARSETORCH_ISA_relaxed_dot)
  sums = Ints(wasm_i32x4_relaxed_dot_i8x16_i7x16_add(v128_t(weights), v128_t(levels), v128_t(sums)));
#elif defined(__wasm_relaxed_simd__)
  alignas(16) static constexpr int16_t kOnes[] = {1, 1, 1, 1, 1, 1, 1, 1};
  const v128_t pairs = wasm_i16x8_relaxed_dot_i8x16_i7x16(v128_t(weights), v128_t(levels));
  sums += Ints(wasm_i32x4_dot_i16x8(pairs, load<v128_t>(from_memory(kOnes))));
#elif defined(__wasm__)
  sums += Ints(wasm_i32x4_dot_i16x8(v128_t(levels), v128_t(weights)));
#else
  sums += levels * weights;
#endif
}

#if defined(__AVX2__) || defined(__wasm__)
constexpr bool kHasPairProduct = true;
#else
constexpr bool kHasPairProduct = false;
#endif

/// Adds to each lane the dot product of its two 16-bit integers in each operand, where one instruction does.
ALWAYS_INLINE void add_pair_product([[maybe_unused]] Ints& sums, [[maybe_unused]] Ints a,
                                    [[maybe_unused]] Ints b) {
#if defined(__AVX512VNNI__)
  asm("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
#elif defined(__AVXVNNI__)
  asm("%{vex%} vpdpwssd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
#elif defined(__AVX2__)
  asm("vpaddd %1, %0, %0" : "+x"(sums) : "x"(Ints(_mm256_madd_epi16(__m256i(a), __m256i(b)))));
#elif defined(__wasm__)
  sums += Ints(wasm_i32x4_dot_i16x8(v128_t(a), v128_t(b)));
#endif
}

/// `add_product` for weights that no packer has seen, whose pairs may be of any size.
template <typename Vector>
ALWAYS_INLINE void add_any_product(Vector& sums, Vector inputs, Vector weights) {
  if constexpr (kSumsPairs && std::is_same_v<Vector, Ints>) {
    constexpr int32_t kFirstOfPairs = 0x00ff00ff;
    add_product(sums, inputs, weights & kFirstOfPairs);
    add_product(sums, inputs, weights & ~kFirstOfPairs);
  } else {
    add_product(sums, inputs, weights);
  }
}

/// These two give `b` if either is a NaN.
template <typename Value>
ALWAYS_INLINE Value larger(Value a, Value b) {
  return a > b ? a : b;
}

template <typename Value>
ALWAYS_INLINE Value smaller(Value a, Value b) {
  return a < b ? a : b;
}

#if defined(__wasm__)
ALWAYS_INLINE Floats larger(Floats a, Floats b) { return Floats(wasm_f32x4_pmax(v128_t(b), v128_t(a))); }
ALWAYS_INLINE Floats smaller(Floats a, Floats b) { return Floats(wasm_f32x4_pmin(v128_t(b), v128_t(a))); }
#endif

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

/// Calls `work` with a count from 1 to `Most` as a constant.
template <int Most, typename Work>
ALWAYS_INLINE void with_constant(int64_t count, Work work) {
  if (count == Most) {
    work(std::integral_constant<int, Most>{});
  } else if constexpr (Most > 1) {
    with_constant<Most - 1>(count, work);
  }
}

/// The vectors of a panel that starts at `column`.
ALWAYS_INLINE int64_t vectors_from(int64_t column, int64_t width) {
  return smaller<int64_t>(kPanelVectors, divide_up(width - column, kLanes));
}

}  // namespace
}  // namespace sparsetorch::runtime
