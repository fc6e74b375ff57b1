// From float matrices to llama.cpp's blocks and back. A row's blocks are a row of bytes.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones.h>
#include <ATen/ops/zeros.h>
#include <torch/library.h>

#include <algorithm>

#include "kernels/ggml/fitting.h"

namespace sparsetorch::ggml {
namespace {

using Optional = std::optional<at::Tensor>;

template <typename Work>
void forEachBlock(int64_t count, const Work& work) {
  at::parallel_for(0, count, 64, [&](int64_t first, int64_t last) {
    for (int64_t block = first; block < last; ++block) work(block);
  });
}

at::Tensor checkedBlocks(const at::Tensor& blocks, const Layout& layout) {
  TORCH_CHECK(blocks.dim() == 2 && blocks.scalar_type() == at::kByte && blocks.size(1) % layout.bytes == 0,
              "the bytes are no rows of whole blocks");
  return blocks.cpu().contiguous();
}

void writeBlock(const Layout& layout, const Header& header, const float* weights, uint8_t* block) {
  const auto lowest = static_cast<float>(layout.lowestLevel);
  const auto highest = static_cast<float>(layout.highestLevel);
  int levels[kMostWeights];
  for (int g = 0; g < layout.groups(); ++g) {
    const float step = header.step(g), offset = header.offset(g);
    const float inverse = step == 0 ? 0 : 1 / step;
    for (int i = g * layout.groupSize; i < (g + 1) * layout.groupSize; ++i) {
      levels[i] = static_cast<int>(
          roundToWhole(std::min(highest, std::max(lowest, (weights[i] - offset) * inverse))));
    }
  }
  layout.writeLevels(levels, block);
  layout.writeHeader(header, block);
}

// Rounds to the grids of the blocks `like`; or to new ones, which `importance` [columns] has fitted.
at::Tensor pack(const at::Tensor& weight, std::string_view type, const Optional& importance,
                const Optional& like) {
  const Layout& layout = layoutOf(type);
  TORCH_CHECK(layout.writeHeader, type, " is only read");
  TORCH_CHECK(weight.dim() == 2 && weight.size(1) % layout.weights == 0, "the rows are no whole blocks");
  const int64_t blocksInRow = weight.size(1) / layout.weights;
  const at::Tensor values = weight.detach().to(at::kCPU, at::kFloat).contiguous();
  const at::Tensor shares =
      importance.value_or(at::ones(weight.size(1))).to(at::kCPU, at::kFloat).contiguous();
  const at::Tensor blocks = at::zeros({weight.size(0), blocksInRow * layout.bytes}, at::kByte);
  const at::Tensor grids = like ? checkedBlocks(*like, layout) : blocks;
  TORCH_CHECK(shares.numel() == weight.size(1) && grids.sizes() == blocks.sizes(),
              "the sizes do not fit the weight");
  const float* valueData = values.const_data_ptr<float>();
  const float* shareData = shares.const_data_ptr<float>();
  const uint8_t* gridData = grids.const_data_ptr<uint8_t>();
  uint8_t* blockData = blocks.data_ptr<uint8_t>();
  forEachBlock(weight.size(0) * blocksInRow, [&](int64_t block) {
    const float* own = valueData + block * layout.weights;
    const auto grid = [&] {
      if (like) return layout.readHeader(gridData + block * layout.bytes);
      if (!importance && layout.groups() == 1) return spanningGrid(layout, own);
      return fittedGrid(layout, own, shareData + block % blocksInRow * layout.weights);
    };
    writeBlock(layout, grid(), own, blockData + block * layout.bytes);
  });
  return blocks;
}

at::Tensor unpack(const at::Tensor& given, std::string_view type) {
  const Layout& layout = layoutOf(type);
  const at::Tensor blocks = checkedBlocks(given, layout);
  const at::Tensor values =
      at::empty({blocks.size(0), blocks.size(1) / layout.bytes * layout.weights}, at::kFloat);
  const uint8_t* blockData = blocks.const_data_ptr<uint8_t>();
  float* valueData = values.data_ptr<float>();
  forEachBlock(blocks.numel() / layout.bytes, [&](int64_t block) {
    const Header header = layout.readHeader(blockData + block * layout.bytes);
    int levels[kMostWeights];
    layout.readLevels(blockData + block * layout.bytes, levels);
    float* own = valueData + block * layout.weights;
    for (int g = 0; g < layout.groups(); ++g) {
      const float step = header.step(g), offset = header.offset(g);
      for (int i = g * layout.groupSize; i < (g + 1) * layout.groupSize; ++i) {
        own[i] = step * static_cast<float>(levels[i]) + offset;
      }
    }
  });
  return values;
}

// Each group's step and offset, as [rows, groups, 2].
at::Tensor gridsOf(const at::Tensor& given, std::string_view type) {
  const Layout& layout = layoutOf(type);
  const at::Tensor blocks = checkedBlocks(given, layout);
  const at::Tensor grids =
      at::empty({blocks.size(0), blocks.size(1) / layout.bytes * layout.groups(), 2}, at::kFloat);
  const uint8_t* blockData = blocks.const_data_ptr<uint8_t>();
  float* gridData = grids.data_ptr<float>();
  forEachBlock(blocks.numel() / layout.bytes, [&](int64_t block) {
    const Header header = layout.readHeader(blockData + block * layout.bytes);
    for (int g = 0; g < layout.groups(); ++g) {
      float* pair = gridData + 2 * (block * layout.groups() + g);
      pair[0] = header.step(g);
      pair[1] = header.offset(g);
    }
  });
  return grids;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("ggml_pack(Tensor weight, str type, Tensor? importance, Tensor? like) -> Tensor", pack);
  library.def("ggml_unpack(Tensor blocks, str type) -> Tensor", unpack);
  library.def("ggml_grids(Tensor blocks, str type) -> Tensor", gridsOf);
}

}  // namespace sparsetorch::ggml
