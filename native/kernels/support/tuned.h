#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/support/instruction_sets.h"

// Decides between an operator's tuned CPU kernel and its composite version.
namespace sparsetorch {

// Below this many elements, waking another thread costs more than it saves.
constexpr int64_t kGrain = 32768;

// "avx512", "avx2", "baseline" or "composite".
const char* kernelSetName();

inline bool isCpuFloat(const at::Tensor& tensor) {
  return tensor.is_cpu() && tensor.scalar_type() == at::kFloat;
}

inline Quantizer quantizerFrom(c10::ArrayRef<double> numbers) {
  return {static_cast<float>(numbers.at(0)), static_cast<float>(numbers.at(1)),
          static_cast<float>(numbers.at(2))};
}

// True for a float32 CPU tensor without gaps or overlaps, unless composite kernels are forced.
bool isTunable(const at::Tensor& tensor);
// True for float32 CPU tensors of which a gradient is wanted, outside autocast.
bool isTunedForTraining(at::TensorList tensors);
// True for no bias, or a float32 one for each of the weight's rows.
bool isBiasOf(const std::optional<at::Tensor>& bias, const at::Tensor& weight);
// True when equal offsets in memory are equal positions in both tensors.
bool sharesLayout(const at::Tensor& a, const at::Tensor& b);
// Tells autograd of a write that went through a raw pointer.
void markWritten(const at::Tensor& tensor);

}  // namespace sparsetorch
