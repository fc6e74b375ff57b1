#include "runtime/format/tensor_reader.h"

#include <algorithm>
#include <bit>
#include <cstring>

namespace sparsetorch::runtime {
namespace {

/// `bits` has a byte for every eight of a row's weights, lowest bit first.
template <typename Value>
void spread_out(const uint8_t* values, const Aligned<uint8_t>& bits, int64_t rows, int64_t inputs,
                uint8_t* out) {
  const int64_t row_bytes = divide_up(inputs, 8);
  for (int64_t row = 0; row < rows; row++) {
    for (int64_t byte = 0; byte < row_bytes; byte++) {
      for (unsigned left = bits[row * row_bytes + byte]; left != 0; left &= left - 1) {
        const int64_t input = 8 * byte + std::countr_zero(left);
        require(input < inputs, "a mask does not fit its weight");
        std::memcpy(out + (row * inputs + input) * sizeof(Value), values, sizeof(Value));
        values += sizeof(Value);
      }
    }
  }
}

/// Every three bytes hold four levels of six bits, each with 32 added, the first in the lowest bits.
Aligned<uint8_t> widened_from_six_bits(const Aligned<uint8_t>& packed) {
  Aligned<uint8_t> levels(packed.size() / 3 * 4);
  for (size_t group = 0; group < packed.size() / 3; group++) {
    const uint8_t* bytes = &packed[3 * group];
    const uint32_t bits = bytes[0] | bytes[1] << 8 | bytes[2] << 16;
    for (int at = 0; at < 4; at++) levels[4 * group + at] = uint8_t((bits >> (6 * at) & 63) - 32);
  }
  return levels;
}

/// Every byte holds two levels, each with 8 added, the first in the low bits.
Aligned<uint8_t> widened_from_four_bits(const Aligned<uint8_t>& packed) {
  Aligned<uint8_t> levels(2 * packed.size());
  for (size_t at = 0; at < packed.size(); at++) {
    levels[2 * at] = uint8_t((packed[at] & 15) - 8);
    levels[2 * at + 1] = uint8_t((packed[at] >> 4) - 8);
  }
  return levels;
}

}  // namespace

Aligned<uint8_t> TensorReader::bytes(const StoredTensor& tensor) {
  // So that no file can ask for memory out of proportion to its size.
  require(tensor.bytes() <= unread_, "its tensors are read too often");
  unread_ -= tensor.bytes();
  Aligned<uint8_t> bytes;
  bytes.reserve(tensor.bytes());
  prefer_huge_pages(bytes.data(), bytes.capacity());
  // A piece at a time, so that its zeros are still in the cache when they are overwritten.
  while (std::ssize(bytes) < tensor.bytes()) {
    const int64_t done = std::ssize(bytes);
    bytes.resize(std::min(done + kPieceBytes, tensor.bytes()));
    file_.read(tensor.offset + done, std::ssize(bytes) - done, &bytes[done]);
  }
  return bytes;
}

Aligned<float> TensorReader::rows(const MaybeTensor& tensor, int64_t count, int64_t width, int64_t stride) {
  require(tensor && tensor->encoding == Encoding::kFloat32 && count >= 1 && tensor->rows == count &&
              tensor->columns == width,
          "a tensor does not fit its step");
  const Aligned<uint8_t> stored = bytes(*tensor);
  Aligned<float> values(round_up(count * stride, kPadding));
  for (int64_t row = 0; row < count; row++)
    std::memcpy(&values[row * stride], &stored[4 * row * width], 4 * width);
  return values;
}

Aligned<float> TensorReader::vector(const MaybeTensor& tensor, int64_t length) {
  return rows(tensor, length, 1, 1);
}

Aligned<float> TensorReader::bias(const MaybeTensor& tensor, int64_t length) {
  return tensor ? vector(tensor, length) : Aligned<float>(round_up(length, kPadding));
}

Aligned<uint8_t> TensorReader::weight(const StepSource& step, int64_t inputs) {
  require(step.weight.has_value(), "a layer has no weight");
  const Encoding encoding = step.weight->encoding;
  require(encoding == Encoding::kFloat32 || encoding == Encoding::kInt8 || encoding == Encoding::kInt6 ||
              encoding == Encoding::kInt4Layer,
          "a layer's weight has an encoding that is not for layers");
  if (encoding == Encoding::kInt4Layer) {
    require(!step.mask && step.weight->rows >= 1 && 2 * step.weight->columns == inputs,
            "a weight does not fit its input");
    return widened_from_four_bits(bytes(*step.weight));
  }
  if (encoding == Encoding::kInt6) {
    require(!step.mask && step.weight->rows >= 1 && inputs % 4 == 0 && step.weight->columns == inputs / 4 * 3,
            "a weight does not fit its input");
    return widened_from_six_bits(bytes(*step.weight));
  }
  if (!step.mask) {
    require(step.weight->rows >= 1 && step.weight->columns == inputs, "a weight does not fit its input");
    return bytes(*step.weight);
  }
  const StoredTensor& mask = *step.mask;
  require(mask.encoding == Encoding::kBits && mask.rows >= 1 && mask.columns == divide_up(inputs, 8),
          "a mask does not fit its input");
  const Aligned<uint8_t> bits = bytes(mask);
  int64_t count = 0;
  for (const uint8_t byte : bits) count += std::popcount(byte);
  require(step.weight->rows == count && step.weight->columns == 1, "a mask does not fit its weight");
  const Aligned<uint8_t> values = bytes(*step.weight);
  const int64_t size = step.weight->element_bytes();
  Aligned<uint8_t> whole(mask.rows * inputs * size);
  (size == 4 ? spread_out<float> : spread_out<int8_t>)(values.data(), bits, mask.rows, inputs, whole.data());
  return whole;
}

}  // namespace sparsetorch::runtime
