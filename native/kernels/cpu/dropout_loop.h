#pragma once

#include "kernels/cpu/loops.h"

namespace sparsetorch::SPARSETORCH_ISA {

inline void drop(const float* __restrict values, int64_t begin, int64_t end, Dropping dropping,
                 float* __restrict out) {
  uint32_t counter = static_cast<uint32_t>(begin) + dropping.seeds[0];
  for (int64_t i = begin; i < end; ++i, ++counter) {
    uint32_t hash = ((counter ^ counter >> 16) * kHashFactors[0]) ^ dropping.seeds[1];
    hash = (hash ^ hash >> 15) * kHashFactors[1];
    const float scaled = values[i] * dropping.factor;
    out[i] = (hash ^ hash >> 15) < dropping.threshold ? 0 : scaled;
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
