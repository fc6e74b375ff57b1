#pragma once

#include <cstdint>

#include "kernels/cpu/loops.h"

// The inner loops of layers in training. A layer is a matrix times a panel: 64 tokens side by side, so
// that one weight meets whole vectors of them, and a zero weight is simply not listed.
namespace sparsetorch {

constexpr int kPanel = 64;
// The inputs that are multiplied at a time; 96 rows of a panel stay in the first-level cache.
constexpr int kDepth = 96;
constexpr int kTileRows = 6;
constexpr int kMostChunkRows = 384;

// Floats [images, features, positions], by their strides.
struct View {
  float* data;
  int64_t imageStride;
  int64_t featureStride;
  int64_t positionStride;
  int64_t positions;
};

// Consecutive positions, counted through all images.
struct Span {
  int64_t first;
  int count;
};

// Levels are in units of the scale; a code is a level less `low`.
struct Quantizer {
  float scale;
  float low;
  float high;
};

struct SparseRow {
  uint16_t row;
  uint16_t entries;
};

// A chunk of rows by kDepth columns. Without `rows` it is dense, as [tile][depth][kTileRows].
struct Block {
  int64_t firstColumn;
  int depth;
  const float* weights;
  const SparseRow* rows;
  int rowCount;
  const uint8_t* columns;
};

struct Chunk {
  int64_t firstRow;
  int rows;
  const Block* blocks;
  int blockCount;
};

struct Layer {
  View input;
  const float* biases;
  View output;
};

// One head of one sequence; features are the head's width.
struct Head {
  View query, key, value, output;
  int64_t width;
  float scale;
  // For each key, or null; the score of a key that is not kept is `fill`.
  const bool* kept;
  float fill;
  const Quantizer* weightQuantizer;
  // Dropout of the weights, as if they lay at this offset in a tensor [..., queries, keys].
  const Dropping* dropping;
  int64_t firstWeight;
};

struct HeadGradients {
  View query, key, value;
};

// A square of pixels with adjacent channels. Those outside the bounds read as 0, and are not written.
struct Window {
  float* data;
  int64_t start, rowStride, columnStride;
  int64_t top, bottom, left, right;
};

enum class Transform { fromImage, fromKernel, toImage, fromGradient, toKernel };

struct LayerLoops {
  void (*multiply)(const Layer& layer, const Chunk& chunk, Span span, float* scratch);
  void (*attend)(const Head& head, Span queries, float* scratch);
  // Here `head.output` holds the output's gradient. The width is at most kPanel.
  void (*attendBackward)(const Head& head, const HeadGradients& gradients, float* scratch);
  // `channels` is a multiple of 16.
  void (*transformTile)(Transform kind, const Window& from, const Window& to, int64_t channels);
};

// In rows of a panel.
constexpr int kFinishRows = 16;
constexpr int kMultiplyScratchRows = kMostChunkRows + kDepth + 1;

namespace baseline {
extern const LayerLoops kLayerLoops;
}
namespace avx2 {
extern const LayerLoops kLayerLoops;
}
namespace avx512 {
extern const LayerLoops kLayerLoops;
}

}  // namespace sparsetorch
