#pragma once

#include <cstdint>

#ifdef __x86_64__
#include <immintrin.h>
#endif

// Vectors as wide as the instruction set that this unit is compiled for.
namespace sparsetorch::SPARSETORCH_ISA {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));

template <typename Vector>
inline Vector load(const void* from) {
  Vector vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
}

template <typename Vector>
inline void store(void* to, Vector vector) {
  __builtin_memcpy(to, &vector, sizeof vector);
}

// Lanes past `count` hold `filler`.
inline Floats loadUpTo(const float* from, int64_t count, float filler) {
  if (__builtin_expect(count >= kLanes, true)) return load<Floats>(from);
  Floats vector;
  for (int lane = 0; lane < kLanes; ++lane) vector[lane] = lane < count ? from[lane] : filler;
  return vector;
}

inline void storeUpTo(float* to, int64_t count, Floats vector) { __builtin_memcpy(to, &vector, 4 * count); }

inline void storeAligned(float* to, Floats vector, [[maybe_unused]] bool pastCaches) {
#if defined(__AVX512F__)
  if (pastCaches) return _mm512_stream_ps(to, vector);
#elif defined(__AVX2__)
  if (pastCaches) return _mm256_stream_ps(to, vector);
#endif
  storeUpTo(to, kLanes, vector);
}

inline void storeFlags(bool* to, int64_t count, Ints comparison) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  const auto ones = reinterpret_cast<__m256i>(comparison & 1);
  const __m128i words = _mm_packs_epi32(_mm256_castsi256_si128(ones), _mm256_extracti128_si256(ones, 1));
  const __m128i flags = _mm_packs_epi16(words, words);
#else
  using Bytes = int8_t __attribute__((vector_size(kLanes)));
  const Bytes flags = __builtin_convertvector(comparison & 1, Bytes);
#endif
  __builtin_memcpy(to, &flags, count);
}

inline Floats broadcast(float value) { return value - Floats{}; }
#if defined(__AVX512F__)
inline Floats minimum(Floats a, Floats b) { return _mm512_maskz_min_ps(0xffff, a, b); }
inline Floats maximum(Floats a, Floats b) { return _mm512_maskz_max_ps(0xffff, a, b); }
inline Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }
#elif defined(__AVX2__)
inline Floats minimum(Floats a, Floats b) { return _mm256_min_ps(a, b); }
inline Floats maximum(Floats a, Floats b) { return _mm256_max_ps(a, b); }
inline Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }
#else
inline Floats minimum(Floats a, Floats b) { return a < b ? a : b; }
inline Floats maximum(Floats a, Floats b) { return a > b ? a : b; }
inline Floats multiplyAdd(Floats a, Floats b, Floats c) { return a * b + c; }
#endif
inline Floats clamp(Floats x, Floats low, Floats high) { return minimum(maximum(x, low), high); }
inline Floats absolute(Floats x) { return reinterpret_cast<Floats>(reinterpret_cast<Ints>(x) & 0x7fffffff); }

// Coefficients run from the highest power down.
template <int kTerms>
inline Floats polynomial(Floats x, const float (&coefficients)[kTerms]) {
  Floats sum = broadcast(coefficients[0]);
  for (int i = 1; i < kTerms; ++i) sum = multiplyAdd(sum, x, broadcast(coefficients[i]));
  return sum;
}

inline float sumOfLanes(Floats vector) {
  using Quad = float __attribute__((vector_size(16)));
  Quad quads[kLanes / 4];
  __builtin_memcpy(quads, &vector, sizeof vector);
  for (int i = 1; i < kLanes / 4; ++i) quads[0] += quads[i];
  return (quads[0][0] + quads[0][2]) + (quads[0][1] + quads[0][3]);
}

// Bit i is set where lane i of a comparison's result is true.
inline uint64_t laneBits(Ints comparison) {
#if defined(__AVX512F__)
  return _mm512_movepi32_mask(reinterpret_cast<__m512i>(comparison));
#elif defined(__AVX2__)
  return _mm256_movemask_ps(reinterpret_cast<__m256>(comparison));
#elif defined(__x86_64__)
  return _mm_movemask_ps(reinterpret_cast<__m128>(comparison));
#else
  uint64_t bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= uint64_t{comparison[lane] != 0} << lane;
  return bits;
#endif
}

}  // namespace sparsetorch::SPARSETORCH_ISA
