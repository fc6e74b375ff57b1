// One step of generalized regularized dual averaging (Chao, Wang, Xing and Cheng, NeurIPS 2020).
#include <ATen/Parallel.h>
#include <ATen/TensorOperators.h>
#include <torch/library.h>

#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

void grdaStepComposite(const at::Tensor& weight, const at::Tensor& accumulator, const at::Tensor& grad,
                       double lr, double threshold, double weightDecay) {
  accumulator.sub_((weightDecay == 0 ? grad : grad + weight * weightDecay) * lr);
  weight.copy_(accumulator - accumulator.clamp(-threshold, threshold));
}

void grdaStepCpu(const at::Tensor& weight, const at::Tensor& accumulator, const at::Tensor& grad, double lr,
                 double threshold, double weightDecay) {
  const auto fits = [&](const at::Tensor& other) { return isTunable(other) && sharesLayout(weight, other); };
  if (!fits(weight) || !fits(accumulator) || !fits(grad)) {
    return grdaStepComposite(weight, accumulator, grad, lr, threshold, weightDecay);
  }
  float* w = weight.data_ptr<float>();
  float* a = accumulator.data_ptr<float>();
  const float* g = grad.const_data_ptr<float>();
  const GrdaStep step{static_cast<float>(lr), static_cast<float>(threshold), static_cast<float>(weightDecay)};
  at::parallel_for(0, weight.numel(), kGrain, [&](int64_t begin, int64_t end) {
    loops().grdaStep(w + begin, a + begin, g + begin, end - begin, step);
  });
  markWritten(weight);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "grda_step_(Tensor(a!) weight, Tensor(b!) accumulator, Tensor grad, float lr, float threshold, "
      "float weight_decay) -> ()");
  library.impl("grda_step_", c10::DispatchKey::CompositeExplicitAutograd, grdaStepComposite);
  library.impl("grda_step_", c10::DispatchKey::CPU, grdaStepCpu);
}

}  // namespace sparsetorch
