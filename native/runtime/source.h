// A program as its file, or `compile`, describes it. Nothing here is trusted yet.
#pragma once

#include <array>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "runtime/loops.h"

namespace sparsetorch::runtime {

/// Refuses a damaged file or a wrong input.
inline void require(bool holds, const char* problem) {
  if (!holds) throw std::runtime_error(problem);
}

enum class Operation {
  kInput,
  kLookup,
  kLinear,
  kDepthwise,
  kMaxPool,
  kNorm,
  kAttention,
  kPool,
  kMap,
  kConcat,
  kFlatten,
  kAngles,
  kRotary,
  kSoftmax,
  kLogSoftmax,
  kPrefix,
};

/// What a lookup finds its rows by.
enum Index { kTokenIds, kTypeIds, kPositions, kIndexCount };

/// How an item's rows become one.
enum class Pooling { kFirst, kLast, kMean, kMax, kRootMean, kWeightedMean };

enum class Element { kFloat32, kInt8, kUint8 };

/// A tensor in the weights file, or else in memory. A vector has one column.
struct StoredTensor {
  int64_t offset;
  const uint8_t* memory;
  int64_t memory_bytes;
  int64_t rows;
  int64_t columns;
  Element element;
};

using MaybeTensor = std::optional<StoredTensor>;

/// Each item of a batch has `height * length` rows of `width` values; or, if it is ragged, one for each
/// token.
struct Shape {
  bool is_ragged;
  int64_t height;
  int64_t length;
  int64_t width;

  bool operator==(const Shape&) const = default;
  int64_t area() const { return height * length; }
  Shape with_width(int64_t other) const { return {is_ragged, height, length, other}; }
  /// The extra cache line keeps long rows from sharing cache sets.
  int64_t stride() const {
    return round_up(width, kPadding) + (width > 64 && width % 64 == 0 ? kPadding : 0);
  }
};

struct EdgeSource {
  EdgeKind kind;
  std::array<float, 3> numbers;
  /// What to add or multiply by: an earlier step, or a tensor with one row or one for each of an item's.
  std::optional<int64_t> input;
  MaybeTensor constant;
};

struct StepSource {
  Operation operation;
  std::vector<int64_t> inputs;
  std::vector<EdgeSource> edges;
  /// As unsigned bytes, a table's has levels of four bits, and a layer's of six.
  MaybeTensor weight;
  /// With this, `weight` lists only the values whose bit is set.
  MaybeTensor mask;
  MaybeTensor scales;
  MaybeTensor bias;
  /// Makes a linear step a convolution.
  std::optional<Window> window;
  /// For an int8 layer's input, which else is scaled as it comes; or for attention's shares.
  std::optional<Quantizer> quantizer;
  /// An input's. The caller may give it as `[item][feature][row]`.
  Shape shape{};
  bool is_features_first = false;
  Index index = kTokenIds;
  Pooling pooling = Pooling::kFirst;
  int64_t heads = 1;
  float epsilon = 0;
  bool is_rms = false;

  /// For attention in integers: the queries', the keys' and the values'.
  std::vector<Quantizer> operand_quantizers;
  std::optional<float> scale;
  float fill = 0;
  bool is_causal = false;
  std::optional<int64_t> reach;
  MaybeTensor buckets;
  MaybeTensor bucket_keys;
  MaybeTensor bucket_queries;
};

struct Output {
  int64_t step;
  bool is_features_first;
};

enum class KernelChoice { kMeasured, kDense, kSparse };

struct ProgramSource {
  std::vector<StepSource> steps;
  std::vector<Output> outputs;
  /// Empty if every tensor is in memory.
  std::string file;
  const Loops* loops;
  KernelChoice kernels;
};

}  // namespace sparsetorch::runtime
