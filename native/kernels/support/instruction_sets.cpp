#include "kernels/support/instruction_sets.h"

#include <ATen/Version.h>

#include <algorithm>
#include <array>
#include <cstdlib>

namespace sparsetorch {
namespace {

enum Width { kBaseline, kAvx2, kAvx512, kVnni };

// In the order of Width.
constexpr std::array<std::string_view, 4> kInstructionSets = {"baseline", "avx2", "avx512", "vnni"};

// Follows libtorch's own choice, and so its ATEN_CPU_CAPABILITY variable too.
Width widestAvailable() {
#ifdef __x86_64__
  const std::string capability = at::get_cpu_capability();
  if (capability == "AVX512") return __builtin_cpu_supports("avx512vnni") ? kVnni : kAvx512;
  if (capability == "AVX2") return kAvx2;
#endif
  return kBaseline;
}

// The end of kInstructionSets for a name that it lacks.
size_t indexOfSet(std::string_view name) {
  return std::ranges::find(kInstructionSets, name) - kInstructionSets.begin();
}

size_t chosenWidth() {
  static const char* const limit = std::getenv("SPARSETORCH_KERNELS");
  static const size_t width = std::min<size_t>(widestAvailable(), indexOfSet(limit ? limit : ""));
  return width;
}

}  // namespace

std::string_view instructionSet() { return kInstructionSets[chosenWidth()]; }

const Loops& loops() {
#ifdef __x86_64__
  if (chosenWidth() >= kAvx512) return avx512::kLoops;
  if (chosenWidth() == kAvx2) return avx2::kLoops;
#endif
  return baseline::kLoops;
}

const LayerLoops& layerLoops() {
#ifdef __x86_64__
  if (chosenWidth() >= kAvx512) return avx512::kLayerLoops;
  if (chosenWidth() == kAvx2) return avx2::kLayerLoops;
#endif
  return baseline::kLayerLoops;
}

}  // namespace sparsetorch
