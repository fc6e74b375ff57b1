// A safetensors file: its header, its checksum and its bytes.
#pragma once

#include <unordered_map>

#include "runtime/cpu/threads.h"
#include "runtime/engine.h"
#include "runtime/format/json.h"
#include "runtime/source.h"

namespace sparsetorch::runtime {

/// A piece of this size stays in the cache between being read and being used.
constexpr int64_t kPieceBytes = 1 << 16;

class ModelFile {
 public:
  explicit ModelFile(const sparsetorch_bytes& bytes);
  ModelFile(const ModelFile&) = delete;

  int64_t size() const { return bytes_.size; }
  void read(int64_t offset, int64_t count, uint8_t* into) const;
  const std::string& metadata(std::string_view key) const;
  /// Where a tensor is, once its type and size are found to fit its encoding and the file.
  StoredTensor tensor(const std::string& name, Encoding encoding) const;
  /// The checksum that the file states, which must be that of its bytes.
  std::string verified_checksum() const;

 private:
  const sparsetorch_bytes bytes_;
  mutable Mutex reading_;
  /// The file up to its first tensor.
  std::string head_;
  Json header_;
  std::unordered_map<std::string_view, const Json*> entries_;
};

}  // namespace sparsetorch::runtime
