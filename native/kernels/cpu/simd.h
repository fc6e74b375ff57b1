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
inline Vector load(const float* from) {
  Vector vector;
  __builtin_memcpy(&vector, from, sizeof vector);
  return vector;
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
