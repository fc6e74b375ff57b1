#include "runtime/table.h"

#include <algorithm>
#include <cstring>

namespace sparsetorch::runtime {
namespace {

constexpr int64_t kCodes = 256;
constexpr int64_t kMostMaskedRows = 1 << 24;

}  // namespace

Table::Table(const StepSource& lookup, TensorReader& reader) {
  require(lookup.weight.has_value(), "a lookup has no table");
  const StoredTensor& table = *lookup.weight;
  encoding_ = table.encoding;
  require(encoding_ == Encoding::kFloat32 || encoding_ == Encoding::kInt8 || encoding_ == Encoding::kInt4 ||
              encoding_ == Encoding::kCodes,
          "a table has an encoding that is not for tables");
  require(lookup.codebook.has_value() == (encoding_ == Encoding::kCodes),
          "a table's codes and codebook do not go together");
  bytes_ = reader.bytes(table);
  size_ = table.rows;
  row_bytes_ = table.columns * table.element_bytes();
  width_ = table.columns * (encoding_ == Encoding::kInt4 ? 2 : 1);
  if (lookup.mask) load_mask(*lookup.mask, table.rows, reader);
  if (encoding_ == Encoding::kCodes) {
    load_codebook(lookup, reader);
  } else if (encoding_ != Encoding::kFloat32) {
    runs_ = lookup.scales ? lookup.scales->columns : 0;
    require(runs_ >= 1 && table.columns % runs_ == 0, "a table's scales do not fit it");
    scales_ = reader.rows(lookup.scales, table.rows, runs_, runs_);
  }
}

/// A bit for each index, the lowest first.
void Table::load_mask(const StoredTensor& mask, int64_t rows, TensorReader& reader) {
  require(mask.encoding == Encoding::kBits && 8 * mask.bytes() <= kMostMaskedRows,
          "a table's mask is malformed");
  const Aligned<uint8_t> bits = reader.bytes(mask);
  int32_t count = 0;
  rows_.resize(8 * bits.size());
  for (size_t index = 0; index < rows_.size(); index++) {
    rows_[index] = bits[index / 8] >> (index % 8) & 1 ? count++ : -1;
  }
  require(count == rows, "a mask does not fit its table");
  size_ = std::ssize(rows_);
}

/// Row `c` of the codebook has what the code `c` stands for in each run, side by side.
void Table::load_codebook(const StepSource& lookup, TensorReader& reader) {
  const StoredTensor& codebook = *lookup.codebook;
  runs_ = lookup.weight->columns;
  width_ = codebook.columns;
  require(codebook.encoding == Encoding::kInt8 && codebook.rows == kCodes && runs_ >= 1 && width_ >= 1 &&
              width_ % runs_ == 0,
          "a codebook does not fit its table");
  const Aligned<uint8_t> levels = reader.bytes(codebook);
  const Aligned<float> scales = reader.vector(lookup.scales, kCodes);
  codewords_.resize(levels.size());
  for (int64_t at = 0; at < std::ssize(levels); at++)
    codewords_[at] = scales[at / width_] * int8_t(levels[at]);
}

void Table::read_levels(int64_t row, float* __restrict out) const {
  const int64_t run_bytes = row_bytes_ / runs_;
  for (int64_t run = 0; run < runs_; run++) {
    const uint8_t* bytes = &bytes_[row * row_bytes_ + run * run_bytes];
    const float scale = scales_[row * runs_ + run];
    if (encoding_ == Encoding::kInt8) {
      for (int64_t at = 0; at < run_bytes; at++) out[run * run_bytes + at] = scale * int8_t(bytes[at]);
      continue;
    }
    // The levels are -8 to 7, stored plus 8, the first of two in the low bits.
    float* pairs = out + 2 * run * run_bytes;
    for (int64_t at = 0; at < run_bytes; at++) {
      pairs[2 * at] = scale * float((bytes[at] & 15) - 8);
      pairs[2 * at + 1] = scale * float((bytes[at] >> 4) - 8);
    }
  }
}

void Table::read_codes(int64_t row, float* __restrict out) const {
  const int64_t length = width_ / runs_;
  const uint8_t* codes = &bytes_[row * row_bytes_];
  for (int64_t run = 0; run < runs_; run++) {
    const float* codeword = &codewords_[codes[run] * width_ + run * length];
    for (int64_t at = 0; at < length; at++) out[run * length + at] = codeword[at];
  }
}

void Table::read(int64_t index, float* out) const {
  const int64_t row = rows_.empty() ? index : rows_[index];
  if (row < 0)
    std::fill_n(out, width_, 0);
  else if (encoding_ == Encoding::kFloat32)
    std::memcpy(out, &bytes_[row * row_bytes_], row_bytes_);
  else if (encoding_ == Encoding::kCodes)
    read_codes(row, out);
  else
    read_levels(row, out);
}

}  // namespace sparsetorch::runtime
