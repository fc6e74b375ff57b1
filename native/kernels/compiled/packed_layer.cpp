#include "kernels/compiled/packed_layer.h"

#include <ATen/ops/constant_pad_nd.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>

#include "kernels/support/panel_work.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

// Rows of words, ordered by input and then by tap.
at::Tensor wordsOf(const at::Tensor& weight, const InstructionSet& target) {
  if (weight.is_floating_point()) return weight.flatten(1);
  const int64_t codes = target.codesPerWord;
  const int64_t missing = -weight.size(1) & (codes - 1);
  const at::Tensor grouped =
      at::constant_pad_nd(weight.flatten(2), {0, 0, 0, missing}).unflatten(1, {-1, codes});
  const at::Tensor flat =
      grouped.transpose(2, 3).to(codes == 2 ? at::kShort : at::kChar).contiguous().view({-1});
  return flat.view(at::kInt).view({weight.size(0), -1});
}

}  // namespace

double PackedLayer::workShareOn(const InstructionSet& target, const at::Tensor& weight) {
  return PackedMatrix(wordsOf(weight, target)).workShare();
}

PackedLayer::PackedLayer(const at::Tensor& weight, const at::Tensor& bias,
                         const std::optional<Integers>& integers)
    : shape_(weight.sizes().vec()), matrix_(wordsOf(weight, instructionSet())) {
  TORCH_INTERNAL_ASSERT(instructionSet().codesPerWord == layerLoops().codesPerWord);
  starts_ = biases_ = bias.defined() ? bias.contiguous() : at::zeros({outputs()}, at::kFloat);
  if (!integers) return;
  quantizer_ = integers->input;
  scales_ = integers->scales.mul(quantizer_->scale).expand({outputs()}).contiguous();
  // Codes are levels less `low`, which this gives back.
  starts_ = weight.flatten(1).sum(1).mul(static_cast<int64_t>(quantizer_->low)).to(at::kInt);
}

int64_t PackedLayer::outputSize(int axis, int64_t inputSize, const Geometry& geometry) const {
  const int64_t room =
      inputSize + 2 * geometry.padding[axis] - geometry.dilation[axis] * (shape_[2 + axis] - 1);
  TORCH_CHECK(room > 0, "the input is smaller than the kernel");
  return (room - 1) / geometry.stride[axis] + 1;
}

Layer PackedLayer::describe(const at::Tensor& input) const {
  Layer layer{};
  layer.features = inputs();
  layer.input = viewOf(input);
  layer.quantizer = quantizer_ ? &*quantizer_ : nullptr;
  layer.scales = quantizer_ ? scales_.const_data_ptr<float>() : nullptr;
  layer.biases = biases_.const_data_ptr<float>();
  layer.starts = static_cast<const int32_t*>(starts_.const_data_ptr());
  return layer;
}

void PackedLayer::run(Layer layer, const Tail& tail, const at::Tensor& output) const {
  const at::Tensor residual = tail.residual.defined() ? viewable(tail.residual) : at::Tensor();
  if (residual.defined()) layer.residual = viewOf(residual);
  layer.output = viewOf(output);
  layer.steps = tail.steps.data();
  layer.stepCount = tail.steps.size();

  const Spans spans(output.size(0) * output.size(2));
  const std::vector<Chunk>& chunks = matrix_.chunks();
  const int64_t chunkCount = chunks.size(), threads = at::get_num_threads();
  const double cost = spans.width * outputs() * (8 + inputs() * shape_[2] * shape_[3] * workShare());
  std::atomic<bool> sawNan = false;
  const auto multiplyChunk = [&](int64_t span, const Chunk& chunk) {
    if (!layerLoops().multiply(layer, chunk, spans[span], scratchRows(kMultiplyScratchRows))) sawNan = true;
  };
  const auto normalize = [&](int64_t span) {
    layerLoops().normalize(layer.output, *tail.norm, spans[span], scratchRows(outputs()));
  };
  if (tail.norm && (spans.count % threads == 0 || spans.count > 8 * threads)) {
    runTasks(spans.count, cost, [&](int64_t span) {
      for (const Chunk& chunk : chunks) multiplyChunk(span, chunk);
      normalize(span);
    });
  } else {
    runTasks(spans.count * chunkCount, cost / chunkCount,
             [&](int64_t task) { multiplyChunk(task / chunkCount, chunks[task % chunkCount]); });
    if (tail.norm) runTasks(spans.count, 8.0 * spans.width * outputs(), normalize);
  }
  TORCH_CHECK(!sawNan, "the input holds NaN");
}

void PackedLayer::multiply(const at::Tensor& given, const Tail& tail, const at::Tensor& output) const {
  TORCH_CHECK(shape_[2] * shape_[3] == 1, "this layer is a convolution");
  const at::Tensor input = viewable(given);
  run(describe(input), tail, output);
}

void PackedLayer::convolve(const at::Tensor& given, const Geometry& geometry, const Tail& tail,
                           const at::Tensor& output) const {
  const auto [strideY, strideX] = geometry.stride;
  const auto [padTop, padLeft] = geometry.padding;
  if (shape_[2] * shape_[3] * strideY * strideX == 1 && padTop + padLeft == 0)
    return multiply(given.flatten(2), tail, output);

  const int64_t images = given.size(0), height = given.size(2), width = given.size(3);
  const int64_t planes = quantizer_ ? divideUp(inputs(), layerLoops().codesPerWord) : inputs();
  const int64_t phaseStride = divideUp(width + 2 * padLeft, strideX), rowStride = strideX * phaseStride;
  const int64_t planeStride = (height + 2 * padTop) * rowStride, total = images * planes * planeStride;
  std::vector<int64_t> taps;
  for (int64_t y = 0; y < shape_[2] * geometry.dilation[0]; y += geometry.dilation[0]) {
    for (int64_t x = 0; x < shape_[3] * geometry.dilation[1]; x += geometry.dilation[1])
      taps.push_back(y * rowStride + x % strideX * phaseStride + x / strideX);
  }
  // Taps are read in whole vectors, up to one past the end.
  const at::Tensor input = given.contiguous().flatten(2), words = at::empty({total + kPanel}, at::kInt);
  std::fill_n(words.data_ptr<int32_t>() + total, kPanel, 0);
  const Staging staging{words.data_ptr<int32_t>(),
                        planes * planeStride,
                        planeStride,
                        rowStride,
                        phaseStride,
                        height,
                        width,
                        padTop,
                        padLeft,
                        strideY,
                        strideX,
                        outputSize(0, height, geometry),
                        outputSize(1, width, geometry),
                        taps.data(),
                        static_cast<int>(taps.size())};
  Layer layer = describe(input);
  layer.staging = &staging;
  std::atomic<bool> sawNan = false;
  runTasks(images * planes, 16.0 * planeStride, [&](int64_t plane) {
    auto* scratch = reinterpret_cast<int32_t*>(scratchRows(height * width / kPanel + 1));
    if (!layerLoops().stage(layer, plane / planes, plane % planes, scratch)) sawNan = true;
  });
  TORCH_CHECK(!sawNan, "the input holds NaN");
  run(layer, tail, output);
}

}  // namespace sparsetorch
