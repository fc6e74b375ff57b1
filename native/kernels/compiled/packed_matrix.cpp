#include "kernels/compiled/packed_matrix.h"

#include <ATen/Parallel.h>

#include <algorithm>
#include <array>

#include "kernels/support/panel_work.h"

namespace sparsetorch {

// Above these shares of non-zero words, the dense kernel's reuse of registers wins.
constexpr double kDensestSparseFloats = 0.55;
constexpr double kDensestSparseCodes = 0.7;

struct PackedMatrix::Source {
  const int32_t* words;
  int64_t rowStride, depthStride;
  int rows, depth;
  // Leaves out a float's sign, so that -0 is zero.
  int32_t significantBits;

  int32_t at(int row, int column) const { return words[row * rowStride + column * depthStride]; }
};

void PackedMatrix::packDense(const Source& source, Storage& storage) {
  // Room for a whole vector to be read at the last weight.
  storage.weights.resize(divideUp(source.rows, kTileRows) * kTileRows * source.depth + 16);
  for (int row = 0; row < source.rows; ++row) {
    int32_t* tile = &storage.weights[row / kTileRows * kTileRows * source.depth + row % kTileRows];
    for (int column = 0; column < source.depth; ++column) tile[column * kTileRows] = source.at(row, column);
  }
}

void PackedMatrix::pack(const Source& given, double densestSparse, Storage& storage) {
  const Source source = given;
  std::array<std::array<uint8_t, kDepth + 1>, kMostChunkRows> columns;
  std::vector<SparseRow> rows;
  size_t total = 0;
  for (int row = 0; row < source.rows; ++row) {
    int entries = 0;
    for (int column = 0; column < source.depth; ++column) {
      columns[row][entries] = column;
      entries += (source.at(row, column) & source.significantBits) != 0;
    }
    if (entries > 0) rows.push_back({static_cast<uint16_t>(row), static_cast<uint16_t>(entries)});
    total += entries;
  }
  if (total > densestSparse * source.rows * source.depth) return packDense(source, storage);

  // Rows of one length go together, so that the processor predicts where each ends.
  std::array<int, kDepth + 2> places{};
  for (const SparseRow& row : rows) ++places[row.entries + 1];
  for (int entries = 1; entries <= kDepth; ++entries) places[entries] += places[entries - 1];
  storage.rows.resize(rows.size());
  for (const SparseRow& row : rows) storage.rows[places[row.entries]++] = row;

  storage.weights.resize(total);
  storage.columns.resize(total);
  int32_t* weight = storage.weights.data();
  uint8_t* column = storage.columns.data();
  for (const auto [row, entries] : storage.rows) {
    for (int i = 0; i < entries; ++i) *weight++ = source.at(row, *column++ = columns[row][i]);
  }
}

PackedMatrix::PackedMatrix(const at::Tensor& words) {
  const double densestSparse = words.is_floating_point() ? kDensestSparseFloats : kDensestSparseCodes;
  const int64_t rows = words.size(0), depth = words.size(1);
  // Each chunk reads the input again, so they are small only where many threads need work.
  const int64_t mostRows = at::get_num_threads() > 4 ? kMostChunkRows / 4 : kMostChunkRows;
  const int64_t chunkRows = divideUp(divideUp(rows, divideUp(rows, mostRows)), 2 * kTileRows) * 2 * kTileRows;
  const int64_t across = divideUp(depth, kDepth), blockDepth = divideUp(depth, across);
  const auto sourceOf = [&](int64_t index) {
    const int64_t row = index / across * chunkRows, word = std::min(depth, index % across * blockDepth);
    return Source{
        static_cast<const int32_t*>(words.const_data_ptr()) + row * words.stride(0) + word * words.stride(1),
        words.stride(0),
        words.stride(1),
        static_cast<int>(std::min(chunkRows, rows - row)),
        static_cast<int>(std::min(blockDepth, depth - word)),
        words.is_floating_point() ? 0x7fffffff : -1};
  };
  storages_.resize(divideUp(rows, chunkRows) * across);
  at::parallel_for(0, storages_.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) pack(sourceOf(index), densestSparse, storages_[index]);
  });

  blocks_.reserve(storages_.size());
  for (size_t index = 0; index < storages_.size(); ++index) {
    const Source source = sourceOf(index);
    const Storage& storage = storages_[index];
    if (index % across == 0)
      chunks_.push_back({std::ssize(chunks_) * chunkRows, source.rows, blocks_.data() + blocks_.size(), 0});
    if (storage.weights.empty()) continue;
    blocks_.push_back({static_cast<int64_t>(index % across * blockDepth), source.depth,
                       storage.weights.data(), storage.rows.empty() ? nullptr : storage.rows.data(),
                       static_cast<int>(storage.rows.size()), storage.columns.data()});
    ++chunks_.back().blockCount;
    workShare_ +=
        (storage.rows.empty() ? 1.0 * source.rows * source.depth : storage.weights.size()) / words.numel();
  }
}

}  // namespace sparsetorch
