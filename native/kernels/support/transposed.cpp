// libtorch transposes on one thread, which shows beside a matrix product.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <algorithm>

#include "kernels/support/transposed.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
at::Tensor transposedCopy(const at::Tensor& matrix) {
  if (!isCpuFloat(matrix) || matrix.dim() != 2 || matrix.stride(1) != 1) {
    return matrix.detach().t().clone(at::MemoryFormat::Contiguous);
  }
  constexpr int64_t kTile = 16;
  const int64_t rows = matrix.size(0), columns = matrix.size(1), stride = matrix.stride(0);
  const at::Tensor result = at::empty({columns, rows}, matrix.options());
  const float* from = matrix.const_data_ptr<float>();
  float* to = result.data_ptr<float>();
  at::parallel_for(0, (columns + kTile - 1) / kTile, 4, [&](int64_t first, int64_t last) {
    for (int64_t top = 0; top < rows; top += kTile) {
      const int64_t bottom = std::min(top + kTile, rows);
      for (int64_t column = first * kTile; column < std::min(last * kTile, columns); ++column) {
        for (int64_t row = top; row < bottom; ++row) to[column * rows + row] = from[row * stride + column];
      }
    }
  });
  return result;
}

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("transposed(Tensor matrix) -> Tensor", transposedCopy);
}

}  // namespace sparsetorch
