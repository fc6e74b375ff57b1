#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/cpu/loops.h"

// What the quantization operators share. They see a tensor as consecutive slices of equal length,
// and take the levels as `qmin`, `qmax` and `mantissa_bits`: 0 for integers, 3 for FP8, 1 for FP4.
namespace sparsetorch {

struct Levels {
  double qmin;
  double qmax;
  int64_t mantissaBits;

  float smallestNormal() const { return mantissaBits == 3 ? 0x1p-6f : 1; }

  // The levels as distances from the zero point.
  Grid around(float zeroPoint) const {
    return {static_cast<float>(qmin) - zeroPoint, static_cast<float>(qmax) - zeroPoint, smallestNormal(),
            mantissaBits == 0 ? 0 : 1.0f / (1 << mantissaBits)};
  }

  // The nearest level, or where one would lie beyond the ends.
  at::Tensor round(const at::Tensor& x) const {
    if (mantissaBits == 0) return x.round();
    const at::Tensor exponent = std::get<1>(x.abs().clamp(smallestNormal(), 2 * qmax).frexp());
    const at::Tensor step = exponent.sub(1 + mantissaBits).to(x.scalar_type()).exp2();
    return x.div(step).round().mul(step);
  }
};

inline void checkSlices(const at::Tensor& input, int64_t sliceLength) {
  TORCH_CHECK(input.is_floating_point(), "only floating tensors can be quantized, but got ",
              input.scalar_type());
  TORCH_CHECK(sliceLength > 0 && input.numel() % sliceLength == 0, "slices of ", sliceLength,
              " do not divide shape ", input.sizes());
}

// Half types are quantized in float32.
inline at::Tensor widened(const at::Tensor& input) {
  return input.scalar_type() == at::kDouble ? input : input.to(at::kFloat);
}

// The tensor with each slice in one stretch of memory. Order within a slice does not matter to the
// kernels, so channels-last tensors need no copy.
inline at::Tensor withDenseSlices(const at::Tensor& input, int64_t sliceLength) {
  const bool isWhole = sliceLength == input.numel();
  const bool isRow =
      input.dim() > 0 && input.stride(0) == sliceLength && input.size(0) * sliceLength == input.numel();
  return input.is_non_overlapping_and_dense() && (isWhole || isRow) ? input : input.contiguous();
}

}  // namespace sparsetorch
