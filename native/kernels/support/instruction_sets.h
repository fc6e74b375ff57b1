#pragma once

#include <string_view>

#include "kernels/cpu/layers.h"
#include "kernels/cpu/loops.h"

namespace sparsetorch {

// What decides a packed layer's form. It is plain data, so any CPU can plan for any other.
struct InstructionSet {
  std::string_view name;
  // The integer codes that one 32-bit word holds.
  int codesPerWord;
};

// Throws for a name that is not "baseline", "avx2", "avx512" or "vnni".
const InstructionSet& instructionSetNamed(std::string_view name);
// The widest that libtorch uses on this CPU. SPARSETORCH_KERNELS may name a narrower one.
const InstructionSet& instructionSet();

const Loops& loops();
const LayerLoops& layerLoops();

}  // namespace sparsetorch
