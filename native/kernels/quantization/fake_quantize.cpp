// Rounds to a quantization grid and back, with a straight-through gradient inside the range.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <atomic>

#include "kernels/quantization/quantization_grid.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

constexpr const char* kNanMessage = "the input holds NaN";

// `inside` is where the gradient passes.
struct Quantized {
  at::Tensor values;
  at::Tensor inside;
};

Quantized fakeQuantizeComposite(const at::Tensor& input, const at::Tensor& scale, const at::Tensor& zeroPoint,
                                int64_t sliceLength, const Levels& levels) {
  TORCH_CHECK(input.is_meta() || !input.isnan().any().item<bool>(), kNanMessage);
  const at::Tensor slices = input.reshape({-1, scale.numel(), sliceLength});
  const at::Tensor step = scale.reshape({-1, 1}), offset = zeroPoint.reshape({-1, 1}).neg();
  const at::Tensor level = levels.round(slices.mul(step.reciprocal()));
  const at::Tensor clamped = level.clamp(offset.add(levels.qmin), offset.add(levels.qmax));
  // Adding 0 turns -0 into 0; it comes last, since autograd forbids in-place work on a view from here.
  return {clamped.mul(step).view(input.sizes()).add(0), clamped.eq(level).view(input.sizes())};
}

Quantized fakeQuantizeTuned(const at::Tensor& input, const at::Tensor& scale, const at::Tensor& zeroPoint,
                            int64_t sliceLength, const Levels& levels, bool needsInside) {
  const Quantized result{at::empty_like(input),
                         needsInside ? at::empty_like(input, at::kBool) : at::Tensor()};
  const float* values = input.const_data_ptr<float>();
  const float* scales = scale.const_data_ptr<float>();
  const float* zeroPoints = zeroPoint.const_data_ptr<float>();
  float* out = result.values.data_ptr<float>();
  bool* inside = needsInside ? result.inside.data_ptr<bool>() : nullptr;
  const int64_t slices = scale.numel();
  std::atomic<bool> sawNan = false;
  at::parallel_for(0, input.numel(), kGrain, [&](int64_t begin, int64_t end) {
    for (int64_t slice = begin / sliceLength; begin < end; ++slice) {
      const int64_t stop = std::min(end, (slice + 1) * sliceLength), which = slice % slices;
      const bool ok =
          loops().fakeQuantize(values + begin, stop - begin, scales[which], levels.around(zeroPoints[which]),
                               out + begin, inside ? inside + begin : nullptr);
      if (!ok) sawNan = true;
      begin = stop;
    }
  });
  TORCH_CHECK(!sawNan, kNanMessage);
  return result;
}

// Slice i takes scale and zero point number i modulo their count.
Quantized quantizeSlices(const at::Tensor& given, const at::Tensor& scale, const at::Tensor& zeroPoint,
                         int64_t sliceLength, const Levels& levels, bool needsInside) {
  if (given.numel() == 0) return {given.clone(), at::empty_like(given, at::kBool)};
  if (scale.numel() == 1) sliceLength = given.numel();
  checkSlices(given, sliceLength);
  TORCH_CHECK(scale.numel() > 0 && scale.numel() == zeroPoint.numel() &&
                  given.numel() / sliceLength % scale.numel() == 0,
              "scales of shape ", scale.sizes(), " and zero points of shape ", zeroPoint.sizes(),
              " do not fit shape ", given.sizes());
  const at::Tensor input = withDenseSlices(widened(given), sliceLength);
  const at::Tensor scales = scale.to(input.options()).contiguous(),
                   zeroPoints = zeroPoint.to(input.options()).contiguous();
  const Quantized result =
      isTunable(input) ? fakeQuantizeTuned(input, scales, zeroPoints, sliceLength, levels, needsInside)
                       : fakeQuantizeComposite(input, scales, zeroPoints, sliceLength, levels);
  return {result.values.to(given.scalar_type()), result.inside};
}

at::Tensor passInside(const at::Tensor& given, const at::Tensor& inside) {
  const at::Tensor grad =
      sharesLayout(given, inside) ? given : at::empty_like(inside, given.options()).copy_(given);
  if (!isTunable(grad) || grad.requires_grad()) return grad.masked_fill(inside.logical_not(), 0);
  at::Tensor passed = at::empty_like(grad);
  const float* values = grad.const_data_ptr<float>();
  const bool* keep = inside.const_data_ptr<bool>();
  float* out = passed.data_ptr<float>();
  at::parallel_for(0, grad.numel(), kGrain, [&](int64_t begin, int64_t end) {
    loops().selectOrZero(values + begin, keep + begin, end - begin, out + begin);
  });
  return passed;
}

struct StraightThrough : torch::autograd::Function<StraightThrough> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const std::function<Quantized()>& quantize) {
    const Quantized result = quantize();
    context->save_for_backward({result.inside});
    return result.values;
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    return {passInside(grads[0], context->get_saved_variables()[0]), at::Tensor()};
  }
};

at::Tensor fakeQuantizeOperator(const at::Tensor& input, const at::Tensor& scale, const at::Tensor& zeroPoint,
                                int64_t sliceLength, double qmin, double qmax, int64_t mantissaBits) {
  const bool needsGrad = input.requires_grad() && c10::GradMode::is_enabled();
  const std::function<Quantized()> quantize = [&] {
    return quantizeSlices(input, scale.detach(), zeroPoint, sliceLength, {qmin, qmax, mantissaBits},
                          needsGrad);
  };
  return needsGrad ? StraightThrough::apply(input, quantize) : quantize().values;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "fake_quantize(Tensor input, Tensor scale, Tensor zero_point, int slice_length, float qmin, float "
      "qmax, "
      "int mantissa_bits) -> Tensor",
      fakeQuantizeOperator);
}

}  // namespace sparsetorch
