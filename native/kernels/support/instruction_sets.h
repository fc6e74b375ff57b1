#pragma once

#include <string_view>

#include "kernels/cpu/layers.h"
#include "kernels/cpu/loops.h"

namespace sparsetorch {

// The widest that libtorch uses on this CPU: "baseline", "avx2", "avx512" or "vnni".
// SPARSETORCH_KERNELS may name a narrower one.
std::string_view instructionSet();

const Loops& loops();
const LayerLoops& layerLoops();

}  // namespace sparsetorch
