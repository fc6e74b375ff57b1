// One step of Adam or AdamW, and any pruning mask after it, in one pass. Its composite version is
// libtorch's fused Adam followed by apply_mask_.
#include <ATen/Parallel.h>
#include <torch/library.h>

#include <cmath>

#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

// False, with nothing changed, for tensors that the loop cannot take.
bool tryAdamStep(const at::Tensor& weight, const at::Tensor& grad, const at::Tensor& mean,
                 const at::Tensor& square, const std::optional<at::Tensor>& keep, int64_t step, double lr,
                 double beta1, double beta2, double eps, double weightDecay, bool decoupled) {
  for (const at::Tensor& tensor : {weight, grad, mean, square})
    if (!isTunable(tensor) || !sharesLayout(weight, tensor)) return false;
  if (keep && (keep->scalar_type() != at::kBool || !sharesLayout(weight, *keep))) return false;
  const auto single = [](double value) { return static_cast<float>(value); };
  const AdamStep settings{single(decoupled ? 1 - lr * weightDecay : 1),
                          single(decoupled ? 0 : weightDecay),
                          single(1 - beta1),
                          single(beta2),
                          single(1 - beta2),
                          single(lr / (1 - std::pow(beta1, step))),
                          single(std::sqrt(1 - std::pow(beta2, step))),
                          single(eps)};
  float *w = weight.data_ptr<float>(), *m = mean.data_ptr<float>(), *v = square.data_ptr<float>();
  const float* g = grad.const_data_ptr<float>();
  const bool* flags = keep ? keep->const_data_ptr<bool>() : nullptr;
  at::parallel_for(0, weight.numel(), kGrain, [&](int64_t begin, int64_t end) {
    loops().maskedAdamStep(w + begin, g + begin, m + begin, v + begin, flags ? flags + begin : nullptr,
                           end - begin, settings);
  });
  markWritten(weight);
  return true;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "try_adam_step_(Tensor weight, Tensor grad, Tensor mean, Tensor square, Tensor? keep, int step, float "
      "lr, float beta1, "
      "float beta2, float eps, float weight_decay, bool decoupled) -> bool",
      tryAdamStep);
}

}  // namespace sparsetorch
