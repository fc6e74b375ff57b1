// The operators that compile() puts in the place of a Linear or a convolution and what follows it.
// Their composite version is the graph that they replace.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "kernels/compiled/packed_layer.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

using MaybeTensor = const std::optional<at::Tensor>&;

void deleteLayer(void* layer) { delete static_cast<PackedLayer*>(layer); }

// A tensor owns the layer, so it lives and travels as tensors do; the deleter tells it from others.
at::Tensor boxLayer(std::unique_ptr<PackedLayer> layer) {
  const at::Tensor box = at::empty({0}, at::kByte);
  box.storage().set_data_ptr_noswap({nullptr, layer.release(), deleteLayer, at::kCPU});
  return box;
}

const PackedLayer& unboxLayer(const at::Tensor& box) {
  const auto* layer = box.storage().data_ptr().cast_context<PackedLayer>(deleteLayer);
  TORCH_CHECK(layer, "the layer must come from pack_layer");
  return *layer;
}

std::tuple<at::Tensor, double> packLayer(const at::Tensor& weight, MaybeTensor bias, MaybeTensor scales,
                                         c10::ArrayRef<double> quantizer) {
  TORCH_CHECK(weight.is_cpu() && weight.dim() == 4 && weight.numel() > 0 &&
                  weight.scalar_type() == (scales ? at::kChar : at::kFloat),
              "the weight must be 4-D: float32, or int8 with scales");
  TORCH_CHECK(!bias || (isCpuFloat(*bias) && bias->numel() == weight.size(0)),
              "the bias does not fit the weight");
  std::optional<PackedLayer::Integers> integers;
  if (scales) integers = {quantizerFrom(quantizer), scales->flatten()};
  auto layer = std::make_unique<PackedLayer>(weight, bias ? bias->clone() : at::Tensor(), integers);
  const double workShare = layer->workShare();
  return {boxLayer(std::move(layer)), workShare};
}

double layerWorkShare(const at::Tensor& weight, std::string_view instructionSetName) {
  TORCH_CHECK(weight.is_cpu() && weight.dim() == 4 && weight.numel() > 0 &&
                  (weight.scalar_type() == at::kChar || weight.scalar_type() == at::kFloat),
              "the weight must be 4-D: float32 or int8");
  return PackedLayer::workShareOn(instructionSetNamed(instructionSetName), weight);
}

// Each step is its kind and three numbers.
c10::SmallVector<Step, 8> stepsFrom(c10::ArrayRef<double> numbers, bool hasResidual) {
  c10::SmallVector<Step, 8> steps;
  for (size_t i = 0; i + 4 <= numbers.size(); i += 4) {
    TORCH_CHECK(numbers[i] >= 0 && numbers[i] < static_cast<int>(StepKind::count), "there is no such step");
    steps.push_back({static_cast<StepKind>(numbers[i]), quantizerFrom(numbers.slice(i + 1, 3))});
    TORCH_CHECK(hasResidual || steps.back().kind != StepKind::residual, "the residual is missing");
  }
  return steps;
}

// From [..., tokens, features] to [images, features, tokens].
at::Tensor byFeature(const at::Tensor& tokens) {
  return tokens.reshape({-1, tokens.dim() > 1 ? tokens.size(-2) : 1, tokens.size(-1)}).transpose(1, 2);
}

at::Tensor packedLinear(const at::Tensor& input, const at::Tensor& box, c10::ArrayRef<double> numbers,
                        MaybeTensor residual, MaybeTensor normWeight, MaybeTensor normBias, double eps,
                        bool featureMajor) {
  const PackedLayer& layer = unboxLayer(box);
  TORCH_CHECK(isCpuFloat(input) && input.dim() > 0 && input.numel() > 0 && input.size(-1) == layer.inputs(),
              "an input of shape ", input.sizes(), " does not fit ", layer.inputs(), " features");
  at::DimVector shape(input.sizes());
  shape.back() = layer.outputs();
  const at::Tensor source = byFeature(input);
  const int64_t images = source.size(0), tokens = source.size(2);
  const at::Tensor output = featureMajor
                                ? at::empty({images, layer.outputs(), tokens}, at::kFloat)
                                : at::empty({images, tokens, layer.outputs()}, at::kFloat).transpose(1, 2);
  const auto steps = stepsFrom(numbers, residual.has_value());
  PackedLayer::Tail tail{steps, residual ? byFeature(residual->expand(shape)) : at::Tensor(), {}};
  if (normWeight && normBias) {
    for (const at::Tensor& vector : {*normWeight, *normBias})
      TORCH_CHECK(isCpuFloat(vector) && vector.is_contiguous() && vector.numel() == layer.outputs(),
                  "the norm does not fit");
    tail.norm = {layer.outputs(), normWeight->const_data_ptr<float>(), normBias->const_data_ptr<float>(),
                 static_cast<float>(eps)};
  }
  layer.multiply(source, tail, output);
  return output.transpose(1, 2).view(shape);
}

at::Tensor packedConvolution(const at::Tensor& input, const at::Tensor& box, c10::ArrayRef<double> numbers,
                             MaybeTensor residual, at::IntArrayRef stride, at::IntArrayRef padding,
                             at::IntArrayRef dilation) {
  const PackedLayer& layer = unboxLayer(box);
  TORCH_CHECK(isCpuFloat(input) && input.dim() == 4 && input.numel() > 0 && input.size(1) == layer.inputs(),
              "an input of shape ", input.sizes(), " does not fit ", layer.inputs(), " channels");
  for (int axis : {0, 1})
    TORCH_CHECK(stride.at(axis) > 0 && padding.at(axis) >= 0 && dilation.at(axis) > 0, "bad geometry");
  const PackedLayer::Geometry geometry{
      {stride[0], stride[1]}, {padding[0], padding[1]}, {dilation[0], dilation[1]}};
  const at::Tensor output =
      at::empty({input.size(0), layer.outputs(), layer.outputSize(0, input.size(2), geometry),
                 layer.outputSize(1, input.size(3), geometry)},
                at::kFloat);
  const auto steps = stepsFrom(numbers, residual.has_value());
  layer.convolve(input, geometry,
                 {steps, residual ? residual->expand_as(output).flatten(2) : at::Tensor(), {}},
                 output.flatten(2));
  return output;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "pack_layer(Tensor weight, Tensor? bias, Tensor? scales, float[] input_quantizer) -> (Tensor, float)",
      packLayer);
  library.def("layer_work_share(Tensor weight, str instruction_set) -> float", layerWorkShare);
  library.def(
      "packed_linear(Tensor input, Tensor layer, float[] steps, Tensor? residual, Tensor? norm_weight, "
      "Tensor? norm_bias, float eps, bool feature_major) -> Tensor",
      packedLinear);
  library.def(
      "packed_conv2d(Tensor input, Tensor layer, float[] steps, Tensor? residual, int[2] stride, "
      "int[2] padding, int[2] dilation) -> Tensor",
      packedConvolution);
}

}  // namespace sparsetorch
