// The inner loop of GPTQ (Frantar et al., 2023) and SparseGPT (Frantar and Alistarh, 2023): round or
// prune one input's weights at a time, and move the later ones to make up for the error.
#include <ATen/Parallel.h>
#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include "kernels/quantization/quantization_grid.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

using Optional = std::optional<at::Tensor>;

// `weight`, `scale`, `zero_point` and `keep` are [inputs, outputs], so that vectors run along outputs.
// `factor` is the upper Cholesky factor of the inverse Hessian. Returns each weight's scaled error.
at::Tensor compensateComposite(const at::Tensor& weight, const at::Tensor& factor, const Optional& keep,
                               const Optional& scale, const Optional& zeroPoint, double qmin, double qmax,
                               int64_t mantissaBits) {
  const Levels levels{qmin, qmax, mantissaBits};
  const at::Tensor errors = at::empty_like(weight);
  for (int64_t i = 0; i < weight.size(0); ++i) {
    at::Tensor value = weight[i].clone();
    if (scale) {
      const at::Tensor offset = zeroPoint.value()[i].neg();
      value = levels.round(value.div((*scale)[i]).clamp(offset.add(qmin), offset.add(qmax)))
                  .mul((*scale)[i])
                  .add(0);
    }
    if (keep) value.masked_fill_((*keep)[i].eq(0), 0);
    errors[i].copy_(weight[i].sub(value).div(factor[i][i]));
    weight[i].copy_(value);
    weight.slice(0, i + 1).sub_(factor[i].slice(0, i + 1).outer(errors[i]));
  }
  return errors;
}

at::Tensor compensateCpu(const at::Tensor& weight, const at::Tensor& factor, const Optional& keep,
                         const Optional& scale, const Optional& zeroPoint, double qmin, double qmax,
                         int64_t mantissaBits) {
  TORCH_CHECK(weight.dim() == 2 && factor.sizes() == at::IntArrayRef({weight.size(0), weight.size(0)}),
              "the factor does not fit the weight");
  const auto fits = [&](const Optional& given) {
    return !given || (isTunable(*given) && sharesLayout(*given, weight));
  };
  if (!weight.is_contiguous() || !fits(weight) || !fits(keep) || !fits(scale) || !fits(zeroPoint) ||
      scale.has_value() != zeroPoint.has_value()) {
    return compensateComposite(weight, factor, keep, scale, zeroPoint, qmin, qmax, mantissaBits);
  }
  const at::Tensor errors = at::empty_like(weight), byColumn = factor.to(at::kFloat).t().contiguous();
  const auto data = [](const Optional& given) { return given ? given->const_data_ptr<float>() : nullptr; };
  const Compensation block{weight.data_ptr<float>(),
                           errors.data_ptr<float>(),
                           data(byColumn),
                           data(keep),
                           data(scale),
                           data(zeroPoint),
                           weight.size(0),
                           weight.size(1),
                           Levels{qmin, qmax, mantissaBits}.around(0)};
  at::parallel_for(0, (block.outputs + 63) / 64, 1, [&](int64_t first, int64_t last) {
    loops().compensate(block, first * 64, std::min(last * 64, block.outputs));
  });
  markWritten(weight);
  return errors;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "compensate_(Tensor(a!) weight, Tensor factor, Tensor? keep, Tensor? scale, Tensor? zero_point, float "
      "qmin, "
      "float qmax, int mantissa_bits) -> Tensor");
  library.impl("compensate_", c10::DispatchKey::CompositeExplicitAutograd, compensateComposite);
  library.impl("compensate_", c10::DispatchKey::CPU, compensateCpu);
}

}  // namespace sparsetorch
