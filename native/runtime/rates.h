#pragma once

#include "runtime/packers/packed_weight.h"

namespace sparsetorch::runtime {

/// Whether the sparse kernel is the faster one for this weight, by both kernels' rates on this CPU.
/// They are measured once in a process, when a weight first has enough zeros for it to matter.
bool is_sparse_faster(const WeightWords& weight, const Loops& loops);

}  // namespace sparsetorch::runtime
