#include "kernels/training/packed_matrix.h"

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/zeros.h>

#include <algorithm>
#include <array>

#include "kernels/support/instruction_sets.h"
#include "kernels/support/panel_work.h"

namespace sparsetorch {

// Above this share of non-zero weights, the dense kernel's reuse of registers wins. It is not measured
// at run time, since a resumed run must sum in the same order.
constexpr double kDensestSparse = 0.55;

struct PackedMatrix::Source {
  const float* values;
  int64_t rowStride, depthStride;
  int rows, depth;

  float at(int row, int column) const { return values[row * rowStride + column * depthStride]; }
};

void PackedMatrix::packDense(const Source& source, Storage& storage) {
  storage.weights.resize(divideUp(source.rows, kTileRows) * kTileRows * source.depth);
  for (int row = 0; row < source.rows; ++row) {
    float* tile = &storage.weights[row / kTileRows * kTileRows * source.depth + row % kTileRows];
    for (int column = 0; column < source.depth; ++column) tile[column * kTileRows] = source.at(row, column);
  }
}

void PackedMatrix::pack(const Source& given, Storage& storage) {
  const Source source = given;
  std::array<std::array<uint8_t, kDepth + 1>, kMostChunkRows> columns;
  std::vector<SparseRow> rows;
  size_t total = 0;
  for (int row = 0; row < source.rows; ++row) {
    int entries = 0;
    for (int column = 0; column < source.depth; ++column) {
      columns[row][entries] = column;
      entries += source.at(row, column) != 0;
    }
    if (entries > 0) rows.push_back({static_cast<uint16_t>(row), static_cast<uint16_t>(entries)});
    total += entries;
  }
  if (total > kDensestSparse * source.rows * source.depth) return packDense(source, storage);

  // Rows of one length go together, so that the processor predicts where each ends.
  std::array<int, kDepth + 2> places{};
  for (const SparseRow& row : rows) ++places[row.entries + 1];
  for (int entries = 1; entries <= kDepth; ++entries) places[entries] += places[entries - 1];
  storage.rows.resize(rows.size());
  for (const SparseRow& row : rows) storage.rows[places[row.entries]++] = row;

  storage.weights.resize(total);
  storage.columns.resize(total);
  float* weight = storage.weights.data();
  uint8_t* column = storage.columns.data();
  for (const auto [row, entries] : storage.rows) {
    for (int i = 0; i < entries; ++i) *weight++ = source.at(row, *column++ = columns[row][i]);
  }
}

PackedMatrix::PackedMatrix(const at::Tensor& weight) : rows_(weight.size(0)) {
  const int64_t rows = weight.size(0), depth = weight.size(1);
  // Each chunk reads the input again, so they are small only where many threads need work.
  const int64_t mostRows = at::get_num_threads() > 4 ? kMostChunkRows / 4 : kMostChunkRows;
  const int64_t chunkRows = divideUp(divideUp(rows, divideUp(rows, mostRows)), 2 * kTileRows) * 2 * kTileRows;
  const int64_t across = divideUp(depth, kDepth), blockDepth = divideUp(depth, across);
  const auto sourceOf = [&](int64_t index) {
    const int64_t row = index / across * chunkRows, column = std::min(depth, index % across * blockDepth);
    return Source{weight.const_data_ptr<float>() + row * weight.stride(0) + column * weight.stride(1),
                  weight.stride(0), weight.stride(1), static_cast<int>(std::min(chunkRows, rows - row)),
                  static_cast<int>(std::min(blockDepth, depth - column))};
  };
  storages_.resize(divideUp(rows, chunkRows) * across);
  at::parallel_for(0, storages_.size(), 1, [&](int64_t begin, int64_t end) {
    for (int64_t index = begin; index < end; ++index) pack(sourceOf(index), storages_[index]);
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
  }
}

at::Tensor PackedMatrix::project(const at::Tensor& tokens, const at::Tensor& bias) const {
  const at::Tensor input = viewable(tokens.t().unsqueeze(0));
  const at::Tensor output = at::empty({tokens.size(0), rows_}, at::kFloat);
  const at::Tensor biases = bias.defined() ? bias.contiguous() : at::zeros({rows_}, at::kFloat);
  const Layer layer{viewOf(input), biases.const_data_ptr<float>(), viewOf(output.t().unsqueeze(0))};
  const Spans spans(tokens.size(0));
  const int64_t chunks = std::ssize(chunks_);
  runTasks(spans.count * chunks, 0.25 * spans.width * rows_ * tokens.size(1) / chunks, [&](int64_t task) {
    layerLoops().multiply(layer, chunks_[task % chunks], spans[task / chunks],
                          scratchRows(kMultiplyScratchRows));
  });
  return output;
}

}  // namespace sparsetorch
