#pragma once

#include <ATen/core/Tensor.h>

#include "kernels/cpu/loops.h"

// Decides between an operator's tuned CPU kernel and its composite version.
namespace sparsetorch {

// Below this many elements, waking another thread costs more than it saves.
constexpr int64_t kGrain = 32768;

// "avx512", "avx2", "baseline" or "composite".
const char* kernelSetName();
const Loops& loops();

// True for a float32 CPU tensor without gaps or overlaps, unless composite kernels are forced.
bool isTunable(const at::Tensor& tensor);
// True when equal offsets in memory are equal positions in both tensors.
bool sharesLayout(const at::Tensor& a, const at::Tensor& b);
// Tells autograd of a write that went through a raw pointer.
void markWritten(const at::Tensor& tensor);

}  // namespace sparsetorch
