// Linear for training. A pruned weight's zeros are skipped in the forward pass and in the input's
// gradient. The weight's own gradient stays dense, since momentum and regrowth need all of it.
#include <ATen/autocast_mode.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/linear.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/support/transposed.h"
#include "kernels/support/tuned.h"
#include "kernels/training/packed_matrix.h"

namespace sparsetorch {
namespace {

// The weight is packed anew for each product, which fewer rows do not repay.
constexpr int64_t kFewestRows = 256;

// From a sample that depends on nothing but the weight, so that a resumed run decides alike.
bool isMostlyZeros(const at::Tensor& weight) {
  constexpr int64_t kSamples = 1024, kStride = 1000003;
  const float* values = weight.const_data_ptr<float>();
  int64_t zeros = 0;
  for (int64_t i = 0; i < kSamples; ++i) zeros += values[i * kStride % weight.numel()] == 0;
  return zeros > kSamples * 0.7;
}

// Set where oneDNN is to be used: on AMD's CPUs with AVX-512, which MKL leaves half idle, or as
// SPARSETORCH_BLAS says.
const std::optional<c10::OperatorHandle>& oneDnnLinear() {
  static const auto handle = [] {
    const char* choice = std::getenv("SPARSETORCH_BLAS");
    bool wanted = false;
#ifdef __x86_64__
    wanted = __builtin_cpu_is("amd") && __builtin_cpu_supports("avx512f");
#endif
    if (choice && *choice) wanted = std::string_view(choice) == "onednn";
    return wanted ? c10::Dispatcher::singleton().findOp({"mkldnn::_linear_pointwise", ""}) : std::nullopt;
  }();
  return handle;
}

// rows @ weight.T + bias
at::Tensor project(const at::Tensor& rows, const at::Tensor& weight, const at::Tensor& bias, bool isSparse) {
  if (!isSparse) {
    torch::jit::Stack stack{rows,
                            weight,
                            bias.defined() ? c10::IValue(bias) : c10::IValue(),
                            "none",
                            c10::List<std::optional<at::Scalar>>(),
                            ""};
    oneDnnLinear()->callBoxed(stack);
    return stack[0].toTensor();
  }
  return PackedMatrix(weight).project(rows, bias);
}

// grad.T @ rows. oneDNN wants its first factor's rows contiguous, so the narrower one is transposed.
at::Tensor sumOfOuterProducts(const at::Tensor& grad, const at::Tensor& rows) {
  if (!oneDnnLinear() || at::GradMode::is_enabled()) return grad.t().mm(rows);
  if (grad.size(1) <= rows.size(1)) return project(transposedCopy(grad), rows.t(), {}, false);
  return transposedCopy(project(transposedCopy(rows), grad.t(), {}, false));
}

struct Projection : torch::autograd::Function<Projection> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& rows,
                            const at::Tensor& weight, const std::optional<at::Tensor>& bias, bool isSparse) {
    context->save_for_backward({rows, weight});
    context->saved_data["flags"] = std::vector<int64_t>{isSparse, bias.has_value()};
    return project(rows, weight, bias.value_or(at::Tensor()), isSparse);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    const auto saved = context->get_saved_variables();
    const auto flags = context->saved_data["flags"].toIntVector();
    const at::Tensor grad = grads[0].contiguous(), none;
    return {context->needs_input_grad(0) ? project(grad, saved[1].t(), none, flags[0]) : none,
            context->needs_input_grad(1) ? sumOfOuterProducts(grad, saved[0]) : none,
            flags[1] && context->needs_input_grad(2) ? grad.sum(0) : none, none};
  }
};

// Without gradients, only large products repay oneDNN's reordering of the weight.
bool isLargePlainProduct(const at::Tensor& input, const at::Tensor& weight,
                         const std::optional<at::Tensor>& bias) {
  const bool wantsGradient =
      at::GradMode::is_enabled() &&
      (input.requires_grad() || weight.requires_grad() || (bias && bias->defined() && bias->requires_grad()));
  return !wantsGradient && !at::autocast::is_autocast_enabled(at::kCPU) && isCpuFloat(input) &&
         isTunable(weight) && weight.dim() == 2 && weight.is_contiguous() && weight.numel() >= 32768 &&
         input.dim() > 1 && input.size(-1) == weight.size(1) && input.numel() >= 128 * input.size(-1) &&
         isBiasOf(bias, weight);
}

at::Tensor trainingLinear(const at::Tensor& input, const at::Tensor& weight,
                          const std::optional<at::Tensor>& bias) {
  if (oneDnnLinear() && isLargePlainProduct(input, weight, bias)) {
    const at::NoGradGuard noGrad;
    return project(input.contiguous(), weight, bias.value_or(at::Tensor()), false);
  }
  const bool fits = isTunedForTraining({input, weight}) && weight.dim() == 2 && weight.is_contiguous() &&
                    weight.numel() >= 4096 && input.dim() > 1 && input.size(-1) == weight.size(1) &&
                    input.numel() >= kFewestRows * input.size(-1) && isBiasOf(bias, weight);
  const bool isSparse = fits && isMostlyZeros(weight);
  if (!fits || !(isSparse || oneDnnLinear())) return at::linear(input, weight, bias);
  at::DimVector shape(input.sizes());
  shape.back() = weight.size(0);
  return Projection::apply(input.flatten(0, -2).contiguous(), weight, bias, isSparse).view(shape);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("linear(Tensor input, Tensor weight, Tensor? bias=None) -> Tensor", trainingLinear);
}

}  // namespace sparsetorch
