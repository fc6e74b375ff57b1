// A model as a list of steps. Each makes one matrix, which later steps name by its position.
#pragma once

#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "runtime/aligned.h"
#include "runtime/loops.h"

namespace sparsetorch::runtime {

/// Refuses a damaged file or a wrong input.
inline void require(bool holds, const char* problem) {
  if (!holds) throw std::runtime_error(problem);
}

enum class Operation { kLookup, kLinear, kNorm, kAttention, kFirstTokens };

/// What a lookup finds its rows by.
enum Index { kTokenIds, kTypeIds, kPositions, kIndexCount };

/// A tensor's place in the weights file. A vector has one column.
struct StoredTensor {
  int64_t offset;
  int64_t rows;
  int64_t columns;
  bool is_int8;
};

/// A step as its file describes it. Nothing in it is trusted yet.
struct StepSource {
  Operation operation;
  std::vector<int64_t> inputs;
  /// A matrix to add to a lookup's or a linear's result.
  std::optional<int64_t> residual;
  std::optional<StoredTensor> weight;
  std::optional<StoredTensor> scales;
  std::optional<StoredTensor> bias;
  Activation activation = Activation::kNone;
  Index index = kTokenIds;
  int64_t heads = 1;
  float epsilon = 0;
};

/// A matrix has a row for each token, or else one for each sequence.
struct Shape {
  bool is_per_token;
  int64_t width;

  bool operator==(const Shape&) const = default;
  /// The extra cache line keeps rows from sharing cache sets, and lets a vector overrun a row.
  int64_t stride() const { return round_up(width, kPadding) + 16; }
};

/// A step that has been checked, with its weights packed for this CPU.
struct Step : StepSource {
  Shape shape{};
  /// The buffer that its result is in.
  size_t slot = 0;
  /// The linear before it has quantized the same input.
  bool reuses_levels = false;
  Aligned<uint8_t> packed;
  Aligned<float> scale_values;
  Aligned<float> bias_values;
  Aligned<int32_t> sums;
};

struct Program {
  /// Checks every shape and offset, reads the weights, and plans the buffers.
  Program(const std::vector<StepSource>& sources, const std::string& file, const Loops& loops);

  const Loops& loops;
  std::vector<Step> steps;
  std::vector<Shape> slots;
  int64_t widest_quantized = 0;
  int64_t widest_head = 0;
};

}  // namespace sparsetorch::runtime
