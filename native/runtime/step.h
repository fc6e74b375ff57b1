// A step that has been checked, with its weights packed for this CPU.
#pragma once

#include "runtime/format/tensor_reader.h"
#include "runtime/packers/packed_weight.h"
#include "runtime/source.h"
#include "runtime/table.h"

namespace sparsetorch::runtime {

/// Sums of so many products of levels and weights still fit 32 bits.
constexpr int64_t kMostInt8Inputs = 1 << 15;

struct Step : StepSource {
  /// The buffer that its result is in.
  size_t slot = 0;
  /// The layer before it has quantized the same input in the same way.
  bool reuses_levels = false;
  /// Set if only int8 layers read it, all with this quantizer. Its buffer then holds their levels.
  std::optional<Quantizer> encoding;
  /// A neighbour does its work, and nothing reads its buffer.
  bool is_absorbed = false;
  /// A convolution that does the 2 x 2 max pool after it too. Its shape is the pool's.
  bool is_pooled = false;
  /// An input's place among the inputs.
  size_t input_number = 0;
  /// In words, from one row of its result to the next.
  int64_t stride = 0;
  PackedWeight packed;
  /// A lookup's.
  Table table;
  /// The weight of a norm, of a depthwise step or of angles.
  Aligned<float> weight_values;
  Aligned<float> scale_values;
  Aligned<float> bias_values;
  Aligned<int32_t> weight_sums;
  /// By post-op.
  std::vector<Aligned<float>> constants;

  /// Attention's: see `Distances`.
  int64_t radius = 0;
  int64_t bucket_count = 0;
  std::vector<int32_t> bucket_values;
  Aligned<float> bucket_key_values;
  Aligned<float> bucket_query_values;

  bool is_int8() const { return !weight_sums.empty(); }
  int64_t bucket_stride() const { return round_up(bucket_count, 2 * kPadding); }
};

/// Checks a step against those before it, and reads its tensors.
Step load_step(const StepSource& source, const std::vector<Step>& earlier, TensorReader& reader,
               const ProgramSource& program);

}  // namespace sparsetorch::runtime
