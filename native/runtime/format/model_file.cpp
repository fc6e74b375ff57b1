#include "runtime/format/model_file.h"

#include <algorithm>
#include <cstring>

#include "runtime/format/crc32.h"

namespace sparsetorch::runtime {
namespace {

constexpr int64_t kLengthBytes = 8;
constexpr uint64_t kMostHeaderBytes = 16'000'000;
constexpr int64_t kMostAlongAxis = int64_t{1} << 30;

}  // namespace

ModelFile::ModelFile(const sparsetorch_bytes& bytes) : bytes_(bytes) {
  uint64_t length = 0;
  read(0, kLengthBytes, reinterpret_cast<uint8_t*>(&length));
  require(length <= kMostHeaderBytes && int64_t(length) <= size(), "its header's length is wrong");
  head_.resize(kLengthBytes + length);
  read(0, std::ssize(head_), reinterpret_cast<uint8_t*>(head_.data()));
  header_ = Json::parse(std::string_view(head_).substr(kLengthBytes));
  for (size_t at = 0; at < header_.keys().size(); at++) entries_[header_.keys()[at]] = &header_.values()[at];
}

void ModelFile::read(int64_t offset, int64_t count, uint8_t* into) const {
  require(offset >= 0 && count >= 0 && offset <= size() - count, "it ends early");
  if (count == 0) return;
  if (bytes_.data) {
    std::memcpy(into, bytes_.data + offset, count);
  } else {
    const std::lock_guard lock(reading_);
    require(bytes_.read(bytes_.context, offset, count, into), "it cannot be read");
  }
}

const std::string& ModelFile::metadata(std::string_view key) const {
  return header_.at("__metadata__").at(key).text();
}

StoredTensor ModelFile::tensor(const std::string& name, Encoding encoding) const {
  const auto found = entries_.find(name);
  if (found == entries_.end()) refuse("the tensor '" + name + "' is missing");
  const Json& entry = *found->second;
  require(entry.at("dtype").text() == kEncodingDtypes[int(encoding)],
          "a tensor's type is not its encoding's");

  const auto& shape = entry.at("shape").items();
  require(shape.size() == 1 || shape.size() == 2, "a tensor is no vector and no matrix");
  const int64_t rows = shape[0].integer();
  const int64_t columns = shape.size() == 2 ? shape[1].integer() : 1;
  require(rows >= 0 && rows <= kMostAlongAxis && columns >= 1 && columns <= kMostAlongAxis,
          "a tensor is empty or too large");

  const auto& offsets = entry.at("data_offsets").items();
  require(offsets.size() == 2 && offsets[0].integer() >= 0, "a tensor has no place");
  const StoredTensor tensor{std::ssize(head_) + offsets[0].integer(), rows, columns, encoding};
  require(offsets[1].integer() - offsets[0].integer() == tensor.bytes(), "a tensor does not fit its shape");
  require(tensor.offset <= size() - tensor.bytes(), "it ends early");
  return tensor;
}

std::string ModelFile::verified_checksum() const {
  constexpr std::string_view kBeforeDigits = R"("checksum":"crc32:)";
  constexpr size_t kDigits = 8;
  const size_t mark = head_.find(kBeforeDigits);
  require(mark != head_.npos && mark + kBeforeDigits.size() + kDigits <= head_.size(), "it has no checksum");
  std::vector<uint8_t> piece(head_.begin(), head_.end());
  std::fill_n(&piece[mark + kBeforeDigits.size()], kDigits, '0');
  uint32_t sum = crc32(0, piece);
  for (int64_t offset = std::ssize(head_); offset < size(); offset += kPieceBytes) {
    piece.resize(std::min(kPieceBytes, size() - offset));
    read(offset, std::ssize(piece), piece.data());
    sum = crc32(sum, piece);
  }
  std::string found = "crc32:";
  for (int shift = 28; shift >= 0; shift -= 4) found += "0123456789abcdef"[sum >> shift & 15];
  require(metadata("checksum") == found, "its bytes do not match its checksum");
  return found;
}

}  // namespace sparsetorch::runtime
