// A lookup's rows. They stay in memory as the file has them, and each is decoded when it is asked for.
#pragma once

#include "runtime/format/tensor_reader.h"

namespace sparsetorch::runtime {

class Table {
 public:
  Table() = default;
  /// Checks a lookup's tensors, and reads them.
  Table(const StepSource& lookup, TensorReader& reader);

  int64_t width() const { return width_; }
  /// How many indices it answers for.
  int64_t size() const { return size_; }

  /// Writes `width` values. An index that the mask leaves out gives zeros.
  void read(int64_t index, float* out) const;

 private:
  void load_mask(const StoredTensor& mask, int64_t rows, TensorReader& reader);
  void load_codebook(const StepSource& lookup, TensorReader& reader);
  void read_levels(int64_t row, float* out) const;
  void read_codes(int64_t row, float* out) const;

  Encoding encoding_ = Encoding::kFloat32;
  int64_t width_ = 0;
  int64_t size_ = 0;
  int64_t row_bytes_ = 0;
  /// How many equal runs of a row have a scale, or a code, of their own.
  int64_t runs_ = 0;
  Aligned<uint8_t> bytes_;
  Aligned<float> scales_;
  /// `[code][width]`.
  Aligned<float> codewords_;
  /// With a mask: each index's row, or -1.
  std::vector<int32_t> rows_;
};

}  // namespace sparsetorch::runtime
