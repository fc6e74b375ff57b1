// Convolution for training. A large 3x3 one, with channels last, takes a quarter of the products
// in Winograd's form: tiles are transformed, multiplied as 36 matrices, and transformed back.
#include <ATen/ops/conv2d.h>
#include <ATen/ops/empty.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/support/panel_work.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

constexpr auto kChannelsLast = at::MemoryFormat::ChannelsLast;

struct Tiling {
  explicit Tiling(const at::Tensor& images)
      : across(divideUp(images.size(3), 4)),
        perImage(divideUp(images.size(2), 4) * across),
        count(images.size(0) * perImage) {}

  // A tile of `images`, with `margin` more pixels before it.
  Window window(const at::Tensor& images, int64_t tile, int margin) const {
    const int64_t y = tile % perImage / across * 4 - margin, x = tile % across * 4 - margin;
    return {const_cast<float*>(images.const_data_ptr<float>()),
            tile / perImage * images.stride(0) + y * images.stride(2) + x * images.stride(3),
            images.stride(2),
            images.stride(3),
            -y,
            images.size(2) - y,
            -x,
            images.size(3) - x};
  }

  // Few enough tiles for their transforms to stay in the cache; odd, so that the 36 do not share cache sets.
  template <typename Visit>
  void forEachBatch(int64_t channels, Visit visit) const {
    const int64_t size = divideUp(count, divideUp(count, std::max<int64_t>(400, 24000 / channels))) | 1;
    for (int64_t first = 0; first < count; first += size) visit(first, std::min(size, count - first));
  }

  const int64_t across, perImage, count;
};

// Row `index` of each of the 36 matrices.
Window pointsOf(const at::Tensor& points, int64_t index) {
  return {
      points.data_ptr<float>(), index * points.stride(1), 6 * points.stride(0), points.stride(0), 0, 6, 0, 6};
}

Window kernelOf(const at::Tensor& weight, int64_t output, bool flipped) {
  const int64_t sign = flipped ? -1 : 1, corner = flipped ? 2 * (weight.stride(2) + weight.stride(3)) : 0;
  return {const_cast<float*>(weight.const_data_ptr<float>()),
          output * weight.stride(0) + corner,
          sign * weight.stride(2),
          sign * weight.stride(3),
          0,
          3,
          0,
          3};
}

template <typename WindowOf>
at::Tensor toPoints(Transform kind, int64_t count, int64_t channels, WindowOf windowOf) {
  const at::Tensor points = at::empty({36, count, channels}, at::kFloat);
  runTasks(count, 400.0 * channels, [&](int64_t index) {
    layerLoops().transformTile(kind, windowOf(index), pointsOf(points, index), channels);
  });
  return points;
}

template <typename WindowOf>
void fromPoints(Transform kind, const at::Tensor& points, WindowOf windowOf) {
  runTasks(points.size(1), 400.0 * points.size(2), [&](int64_t index) {
    layerLoops().transformTile(kind, pointsOf(points, index), windowOf(index), points.size(2));
  });
}

// `backwards` gives the input's gradient from the output's.
at::Tensor convolveTiles(const at::Tensor& input, const at::Tensor& weight, bool backwards) {
  at::Tensor kernels = toPoints(Transform::fromKernel, weight.size(0), weight.size(1),
                                [&](int64_t output) { return kernelOf(weight, output, backwards); });
  if (!backwards) kernels = kernels.transpose(1, 2);
  const at::Tensor output = at::empty({input.size(0), kernels.size(2), input.size(2), input.size(3)},
                                      input.options(), kChannelsLast);
  const Tiling tiling(input);
  tiling.forEachBatch(input.size(1), [&](int64_t first, int64_t count) {
    const at::Tensor tiles = toPoints(Transform::fromImage, count, input.size(1),
                                      [&](int64_t tile) { return tiling.window(input, first + tile, 1); });
    fromPoints(Transform::toImage, tiles.bmm(kernels),
               [&](int64_t tile) { return tiling.window(output, first + tile, 0); });
  });
  return output;
}

at::Tensor weightGradient(const at::Tensor& input, const at::Tensor& grad) {
  const Tiling tiling(input);
  at::Tensor total;
  tiling.forEachBatch(input.size(1), [&](int64_t first, int64_t count) {
    const at::Tensor tiles = toPoints(Transform::fromImage, count, input.size(1),
                                      [&](int64_t tile) { return tiling.window(input, first + tile, 1); });
    const at::Tensor grads = toPoints(Transform::fromGradient, count, grad.size(1),
                                      [&](int64_t tile) { return tiling.window(grad, first + tile, 0); });
    const at::Tensor part = grads.transpose(1, 2).bmm(tiles);
    total = total.defined() ? total.add_(part) : part;
  });
  const at::Tensor weight = at::empty({grad.size(1), input.size(1), 3, 3}, input.options(), kChannelsLast);
  fromPoints(Transform::toKernel, total, [&](int64_t output) { return kernelOf(weight, output, false); });
  return weight;
}

struct Winograd : torch::autograd::Function<Winograd> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const at::Tensor& weight) {
    context->save_for_backward({input, weight});
    return convolveTiles(input, weight.contiguous(kChannelsLast), false);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    const auto saved = context->get_saved_variables();
    const at::Tensor grad = grads[0].contiguous(kChannelsLast);
    return {context->needs_input_grad(0) ? convolveTiles(grad, saved[1].contiguous(kChannelsLast), true)
                                         : at::Tensor(),
            context->needs_input_grad(1) ? weightGradient(saved[0], grad) : at::Tensor()};
  }
};

bool suitsWinograd(const at::Tensor& input, const at::Tensor& weight) {
  const auto isWide = [](int64_t channels) { return channels >= 32 && channels % 16 == 0; };
  return isTunedForTraining({input, weight}) && input.dim() == 4 && input.is_contiguous(kChannelsLast) &&
         weight.dim() == 4 && weight.sizes().slice(1) == at::IntArrayRef({input.size(1), 3, 3}) &&
         isWide(weight.size(0)) && isWide(weight.size(1)) && std::min(input.size(2), input.size(3)) >= 6 &&
         Tiling(input).count >= 64;
}

at::Tensor trainingConvolution(const at::Tensor& input, const at::Tensor& weight,
                               const std::optional<at::Tensor>& bias, at::IntArrayRef stride,
                               at::IntArrayRef padding, at::IntArrayRef dilation, int64_t groups) {
  const auto isOne = [](at::IntArrayRef pair) { return pair == at::IntArrayRef({1, 1}); };
  const bool isPlain = isOne(stride) && isOne(padding) && isOne(dilation) && groups == 1;
  if (!isPlain || !suitsWinograd(input, weight) || !isBiasOf(bias, weight))
    return at::conv2d(input, weight, bias, stride, padding, dilation, groups);
  const at::Tensor output = Winograd::apply(input, weight);
  return bias ? output.add_(bias->view({-1, 1, 1})) : output;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "conv2d(Tensor input, Tensor weight, Tensor? bias=None, int[2] stride=1, int[2] padding=0, "
      "int[2] dilation=1, int groups=1) -> Tensor",
      trainingConvolution);
}

}  // namespace sparsetorch
