#pragma once

#include <ATen/core/Tensor.h>

namespace sparsetorch {

// A new, contiguous copy of a matrix's transpose.
at::Tensor transposedCopy(const at::Tensor& matrix);

}  // namespace sparsetorch
