#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "kernels/cpu/layers.h"

namespace sparsetorch {

// A matrix cut into blocks, each stored sparse or dense. It is quick to make, since training packs a
// weight anew at every step.
class PackedMatrix {
 public:
  // `weight` is [rows, depth] in float32, of any strides.
  explicit PackedMatrix(const at::Tensor& weight);
  PackedMatrix(const PackedMatrix&) = delete;

  // tokens @ weight.T + bias
  at::Tensor project(const at::Tensor& tokens, const at::Tensor& bias) const;

 private:
  struct Storage {
    std::vector<float> weights;
    std::vector<SparseRow> rows;
    std::vector<uint8_t> columns;
  };
  struct Source;

  static void packDense(const Source& source, Storage& storage);
  static void pack(const Source& source, Storage& storage);

  std::vector<Storage> storages_;
  std::vector<Block> blocks_;
  std::vector<Chunk> chunks_;
  int64_t rows_;
};

}  // namespace sparsetorch
