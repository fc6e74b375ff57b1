#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "kernels/cpu/layers.h"

namespace sparsetorch {

// A matrix of words cut into blocks, each stored sparse or dense, whichever multiplies faster.
class PackedMatrix {
 public:
  // `words` is [rows, depth], float32 or int32, of any strides.
  explicit PackedMatrix(const at::Tensor& words);
  PackedMatrix(const PackedMatrix&) = delete;

  const std::vector<Chunk>& chunks() const { return chunks_; }
  // The share of all words that a product multiplies.
  double workShare() const { return workShare_; }

 private:
  struct Storage {
    std::vector<int32_t> weights;
    std::vector<SparseRow> rows;
    std::vector<uint8_t> columns;
  };
  struct Source;

  static void packDense(const Source& source, Storage& storage);
  static void pack(const Source& source, double densestSparse, Storage& storage);

  std::vector<Storage> storages_;
  std::vector<Block> blocks_;
  std::vector<Chunk> chunks_;
  double workShare_ = 0;
};

}  // namespace sparsetorch
