#pragma once

#include "runtime/aligned.h"
#include "runtime/format/model_file.h"

namespace sparsetorch::runtime {

/// Reads tensors, checking each against its file and the sizes that its step expects.
class TensorReader {
 public:
  explicit TensorReader(const ModelFile& file) : file_(file), unread_(kMostReads * file.size()) {}

  Aligned<uint8_t> bytes(const StoredTensor& tensor);
  /// Float rows, each padded with zeros to `stride`.
  Aligned<float> rows(const MaybeTensor& tensor, int64_t count, int64_t width, int64_t stride);
  /// Padded with zeros.
  Aligned<float> vector(const MaybeTensor& tensor, int64_t length);
  /// The same, or all zeros if there is no tensor.
  Aligned<float> bias(const MaybeTensor& tensor, int64_t length);
  /// A layer's `[outputs][inputs]` weight, with a zero for each that its mask leaves out. Six-bit levels
  /// become int8.
  Aligned<uint8_t> weight(const StepSource& step, int64_t inputs);

 private:
  /// Blocks may share a layer, and each packs its own copy.
  static constexpr int64_t kMostReads = 48;

  const ModelFile& file_;
  int64_t unread_;
};

}  // namespace sparsetorch::runtime
