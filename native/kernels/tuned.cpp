#include "kernels/tuned.h"

#include <ATen/Version.h>
#include <ATen/autocast_mode.h>

#include <algorithm>
#include <cstdlib>
#include <string_view>

namespace sparsetorch {
namespace {

bool compositeForced() {
  static const char* const choice = std::getenv("SPARSETORCH_KERNELS");
  return choice && std::string_view(choice) == "composite";
}

// Follows libtorch's own choice, and so its ATEN_CPU_CAPABILITY variable too.
const Loops& chooseLoops() {
#ifdef __x86_64__
  const std::string capability = at::get_cpu_capability();
  if (capability == "AVX512") return avx512::kLoops;
  if (capability == "AVX2") return avx2::kLoops;
#endif
  return baseline::kLoops;
}

}  // namespace

const Loops& loops() {
  static const Loops& chosen = chooseLoops();
  return chosen;
}

const LayerLoops& layerLoops() {
#ifdef __x86_64__
  if (&loops() == &avx512::kLoops)
    return __builtin_cpu_supports("avx512vnni") ? vnni::kLayerLoops : avx512::kLayerLoops;
  if (&loops() == &avx2::kLoops) return avx2::kLayerLoops;
#endif
  return baseline::kLayerLoops;
}

const char* kernelSetName() { return compositeForced() ? "composite" : loops().name; }

bool isTunable(const at::Tensor& tensor) {
  return !compositeForced() && isCpuFloat(tensor) && tensor.is_non_overlapping_and_dense();
}

bool isTunedForTraining(at::TensorList tensors) {
  return !compositeForced() && c10::GradMode::is_enabled() && !at::autocast::is_autocast_enabled(at::kCPU) &&
         std::ranges::all_of(tensors, isCpuFloat) && std::ranges::any_of(tensors, &at::Tensor::requires_grad);
}

bool isBiasOf(const std::optional<at::Tensor>& bias, const at::Tensor& weight) {
  return !bias || (isCpuFloat(*bias) && bias->dim() == 1 && bias->numel() == weight.size(0));
}

bool sharesLayout(const at::Tensor& a, const at::Tensor& b) {
  if (a.sizes() != b.sizes() || a.device() != b.device()) return false;
  for (int64_t dim = 0; dim < a.dim(); ++dim) {
    if (a.size(dim) > 1 && a.stride(dim) != b.stride(dim)) return false;
  }
  return true;
}

void markWritten(const at::Tensor& tensor) { tensor.unsafeGetTensorImpl()->bump_version(); }

}  // namespace sparsetorch
