#pragma once

#include <algorithm>
#include <cstring>
#include <optional>
#include <span>
#include <vector>

#include "runtime/engine.h"
#include "runtime/node/file.h"

namespace sparsetorch::runtime {

/// A model's bytes without a copy: pieces in JavaScript's memory, and then perhaps a file from an offset on.
class Pieces {
 public:
  void add(std::span<const uint8_t> piece) {
    pieces_.push_back(piece);
    ends_.push_back(memory_bytes() + int64_t(piece.size()));
  }

  void end_with(const std::string& utf8_path, int64_t offset) {
    file_.emplace(utf8_path);
    file_offset_ = offset;
    file_bytes_ = std::max<int64_t>(0, file_->size() - offset);
  }

  sparsetorch_bytes bytes() {
    const auto read = [](void* self, int64_t offset, int64_t count, uint8_t* into) -> int {
      return static_cast<Pieces*>(self)->read(offset, count, into);
    };
    return {.size = memory_bytes() + file_bytes_, .read = read, .context = this};
  }

 private:
  int64_t memory_bytes() const { return ends_.empty() ? 0 : ends_.back(); }

  bool read(int64_t offset, int64_t count, uint8_t* into) {
    while (count > 0 && offset < memory_bytes()) {
      const auto index = std::ranges::upper_bound(ends_, offset) - ends_.begin();
      const std::span<const uint8_t> rest = pieces_[index].last(ends_[index] - offset);
      const int64_t taken = std::min(count, int64_t(rest.size()));
      std::memcpy(into, rest.data(), taken);
      into += taken;
      offset += taken;
      count -= taken;
    }
    if (count == 0) return true;
    return file_ && file_->read(file_offset_ + offset - memory_bytes(), count, into);
  }

  std::vector<std::span<const uint8_t>> pieces_;
  std::vector<int64_t> ends_;
  std::optional<File> file_;
  int64_t file_offset_ = 0;
  int64_t file_bytes_ = 0;
};

}  // namespace sparsetorch::runtime
