#pragma once

#include <cstdint>

#include "kernels/cpu/loops.h"

// The inner loops of compiled layers. A layer is a matrix times a panel: 64 tokens or pixels side by
// side, so that one weight meets whole vectors of them, and a zero weight is simply not listed.
//
// A word is 32 bits: one float, or the integer codes of two or four adjacent features.
namespace sparsetorch {

constexpr int kPanel = 64;
// The words of depth that are multiplied at a time; 96 rows of a panel stay in the first-level cache.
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

// lib/graph/operators/steps.ts has the same order.
enum class StepKind { clamp, quantize, residual, gelu, geluTanh, silu, hardswish, count };

struct Step {
  StepKind kind;
  Quantizer range;
};

struct SparseRow {
  uint16_t row;
  uint16_t entries;
};

// A chunk of rows by kDepth words. Without `rows` it is dense, as [tile][depth][kTileRows].
struct Block {
  int64_t firstWord;
  int depth;
  const int32_t* weights;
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

// A convolution's input as padded words, [images, words, rows, phases, columns]. Sorting columns by
// their remainder of the stride makes each tap of an output row consecutive.
struct Staging {
  int32_t* words;
  int64_t imageStride;
  int64_t planeStride;
  int64_t rowStride;
  int64_t phaseStride;
  int64_t height, width, padTop, padLeft, strideY, strideX;
  int64_t outputHeight, outputWidth;
  const int64_t* tapOffsets;
  int taps;
};

struct Layer {
  int64_t features;
  View input;
  const Staging* staging;
  // Set for integer arithmetic, where an output is sum * scale + bias.
  const Quantizer* quantizer;
  const float* scales;
  const float* biases;
  // What each row's sum starts from.
  const int32_t* starts;
  const Step* steps;
  int stepCount;
  View residual;
  View output;
};

struct Norm {
  int64_t features;
  const float* weight;
  const float* bias;
  float eps;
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

struct Pooling {
  int64_t height, width, outputHeight, outputWidth;
  int64_t kernelHeight, kernelWidth, strideY, strideX, padTop, padLeft;
};

struct LayerLoops {
  int codesPerWord;
  // These two are false if they had to quantize a NaN.
  bool (*stage)(const Layer& layer, int64_t image, int64_t word, int32_t* scratch);
  bool (*multiply)(const Layer& layer, const Chunk& chunk, Span span, float* scratch);
  void (*normalize)(const View& values, const Norm& norm, Span span, float* scratch);
  void (*attend)(const Head& head, Span queries, float* scratch);
  // Here `head.output` holds the output's gradient. The width is at most kPanel.
  void (*attendBackward)(const Head& head, const HeadGradients& gradients, float* scratch);
  // `channels` is a multiple of 16.
  void (*transformTile)(Transform kind, const Window& from, const Window& to, int64_t channels);
  void (*poolPlane)(const float* plane, const Pooling& pooling, float* out, float* scratch);
};

// In rows of a panel.
constexpr int kFinishRows = 16;
constexpr int kMultiplyScratchRows = kMostChunkRows + kDepth + kFinishRows + 1;

namespace baseline {
extern const LayerLoops kLayerLoops;
}
namespace avx2 {
extern const LayerLoops kLayerLoops;
}
namespace avx512 {
extern const LayerLoops kLayerLoops;
}
namespace vnni {
extern const LayerLoops kLayerLoops;
}

}  // namespace sparsetorch
