#include "runtime/format/crc32.h"

#include <array>

namespace sparsetorch::runtime {
namespace {

constexpr uint32_t kPolynomial = 0xedb88320;
/// So many bytes are looked up side by side (Kounavis and Berry, 2005).
constexpr size_t kSlices = 16;

/// `[zeros][byte]` is the remainder of that byte, followed by so many zero bytes.
using Tables = std::array<std::array<uint32_t, 256>, kSlices>;

Tables make_tables() {
  Tables tables;
  for (uint32_t byte = 0; byte < 256; byte++) {
    uint32_t remainder = byte;
    for (auto& table : tables) {
      for (int bit = 0; bit < 8; bit++) remainder = remainder >> 1 ^ (remainder & 1 ? kPolynomial : 0);
      table[byte] = remainder;
    }
  }
  return tables;
}

}  // namespace

uint32_t crc32(uint32_t before, std::span<const uint8_t> bytes) {
  static const Tables tables = make_tables();
  uint32_t remainder = ~before;
  for (; bytes.size() >= kSlices; bytes = bytes.subspan(kSlices)) {
    uint32_t next = 0;
    for (size_t at = 4; at < kSlices; at++) next ^= tables[kSlices - 1 - at][bytes[at]];
    for (size_t at = 0; at < 4; at++)
      next ^= tables[kSlices - 1 - at][bytes[at] ^ (remainder >> 8 * at & 255)];
    remainder = next;
  }
  for (const uint8_t byte : bytes) remainder = remainder >> 8 ^ tables[0][byte ^ (remainder & 255)];
  return ~remainder;
}

}  // namespace sparsetorch::runtime
