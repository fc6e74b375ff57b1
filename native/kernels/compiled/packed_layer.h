#pragma once

#include <optional>
#include <span>

#include "kernels/compiled/packed_matrix.h"
#include "kernels/support/instruction_sets.h"

namespace sparsetorch {

// A Linear's or a convolution's weight and bias, in the form that the loops read.
class PackedLayer {
 public:
  // For integer arithmetic: how to quantize the input, and the weight's scale for each output.
  struct Integers {
    Quantizer input;
    at::Tensor scales;
  };

  // Pairs are (y, x).
  struct Geometry {
    int64_t stride[2], padding[2], dilation[2];
  };

  // What follows the product. Tensors are [images, features, positions].
  struct Tail {
    std::span<const Step> steps;
    at::Tensor residual;
    std::optional<Norm> norm;
  };

  // `weight` is [outputs, inputs, height, width]: float32, or int8 with `integers`.
  PackedLayer(const at::Tensor& weight, const at::Tensor& bias, const std::optional<Integers>& integers);

  // What workShare() would be on a CPU with that instruction set. It runs none of its loops.
  static double workShareOn(const InstructionSet& target, const at::Tensor& weight);

  int64_t outputs() const { return shape_[0]; }
  int64_t inputs() const { return shape_[1]; }
  int64_t outputSize(int axis, int64_t inputSize, const Geometry& geometry) const;
  double workShare() const { return matrix_.workShare(); }

  // From [images, inputs, positions].
  void multiply(const at::Tensor& input, const Tail& tail, const at::Tensor& output) const;
  // From [images, inputs, height, width].
  void convolve(const at::Tensor& input, const Geometry& geometry, const Tail& tail,
                const at::Tensor& output) const;

 private:
  Layer describe(const at::Tensor& input) const;
  void run(Layer layer, const Tail& tail, const at::Tensor& output) const;

  std::vector<int64_t> shape_;
  std::optional<Quantizer> quantizer_;
  PackedMatrix matrix_;
  at::Tensor starts_, scales_, biases_;
};

}  // namespace sparsetorch
