#include "kernels/support/tuned.h"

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

}  // namespace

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
