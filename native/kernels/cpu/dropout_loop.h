#pragma once

#include "kernels/cpu/loops.h"

namespace sparsetorch::SPARSETORCH_ISA {

// For one position, or a vector of them.
template <typename Words>
inline auto isDropped(Words position, const Dropping& dropping) {
  const Words counter = position + dropping.seeds[0];
  Words hash = ((counter ^ counter >> 16) * kHashFactors[0]) ^ dropping.seeds[1];
  hash = (hash ^ hash >> 15) * kHashFactors[1];
  return (hash ^ hash >> 15) < dropping.threshold;
}

inline void drop(const float* __restrict values, int64_t begin, int64_t end, Dropping dropping,
                 float* __restrict out) {
  uint32_t position = begin;
  for (int64_t i = begin; i < end; ++i, ++position) {
    const float scaled = values[i] * dropping.factor;
    out[i] = isDropped(position, dropping) ? 0 : scaled;
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
