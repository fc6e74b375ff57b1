// A program as its file describes it. Nothing here is trusted yet.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "runtime/errors.h"
#include "runtime/loops.h"

namespace sparsetorch::runtime {

/// A tensor's place in the file. A vector has one column.
struct StoredTensor {
  int64_t offset;
  int64_t rows;
  int64_t columns;
  Encoding encoding;

  int64_t element_bytes() const { return encoding == Encoding::kFloat32 ? 4 : 1; }
  int64_t bytes() const { return rows * columns * element_bytes(); }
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

struct PostOpSource {
  PostOpKind kind;
  std::array<float, 3> numbers;
  /// What to add or multiply by: an earlier step, or a tensor with one row or one for each of an item's.
  std::optional<int64_t> input;
  MaybeTensor constant;
};

struct StepSource {
  Operation operation;
  std::vector<int64_t> inputs;
  std::vector<PostOpSource> post_ops;
  MaybeTensor weight;
  /// With this, `weight` lists only the values, or a table's rows, whose bit is set.
  MaybeTensor mask;
  /// What a coded table's bytes stand for.
  MaybeTensor codebook;
  MaybeTensor scales;
  MaybeTensor bias;
  /// Makes a linear step a convolution.
  std::optional<Window> window;
  /// For an int8 layer's input, which else is scaled as it comes; or for attention's shares.
  std::optional<Quantizer> quantizer;
  /// An input's. The caller may give it as `[item][feature][row]`.
  Shape shape{};
  bool is_features_first = false;
  Index index = Index::kPositions;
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
  const Loops* loops;
  KernelChoice kernels;
};

}  // namespace sparsetorch::runtime
