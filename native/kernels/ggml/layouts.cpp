#include "kernels/ggml/layouts.h"

#include <c10/util/Exception.h>
#include <c10/util/Half.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <utility>

namespace sparsetorch::ggml {
namespace {

constexpr float kLargestHalf = 65504;

float readHalf(const uint8_t* bytes) {
  c10::Half half;
  std::memcpy(&half.x, bytes, sizeof half.x);
  return half;
}

void writeHalf(float value, uint8_t* bytes) {
  const c10::Half half(value);
  std::memcpy(bytes, &half.x, sizeof half.x);
}

// Runs of `run` weights go to the same bytes, at rising shifts, until those are full.
Field field(int bits, int start, int run) {
  Field made{bits};
  const int runsInByte = 8 / bits;
  for (int i = 0; i < kMostWeights; ++i) {
    made.byte[i] = static_cast<uint8_t>(start + i / (run * runsInByte) * run + i % run);
    made.shift[i] = static_cast<uint8_t>(i / run % runsInByte * bits);
  }
  return made;
}

Header readStep(const uint8_t* block) { return {readHalf(block)}; }

void writeStep(const Header& header, uint8_t* block) { writeHalf(header.unit, block); }

Header readStepAndOffset(const uint8_t* block) { return {readHalf(block), readHalf(block + 2)}; }

void writeStepAndOffset(const Header& header, uint8_t* block) {
  writeHalf(header.unit, block);
  writeHalf(header.offsetUnit, block + 2);
}

// Sixteen numbers of 6 bits in 12 bytes. Those of the last four groups are split over two bytes each.
Header readSixBitPairs(const uint8_t* block) {
  Header header{readHalf(block), -readHalf(block + 2)};
  const uint8_t* packed = block + 4;
  for (int g = 0; g < 4; ++g) {
    header.multiples[g] = packed[g] % 64;
    header.offsetMultiples[g] = packed[4 + g] % 64;
    header.multiples[4 + g] = packed[8 + g] % 16 + packed[g] / 64 * 16;
    header.offsetMultiples[4 + g] = packed[8 + g] / 16 + packed[4 + g] / 64 * 16;
  }
  return header;
}

void writeSixBitPairs(const Header& header, uint8_t* block) {
  writeHalf(header.unit, block);
  writeHalf(-header.offsetUnit, block + 2);
  const auto& steps = header.multiples;
  const auto& offsets = header.offsetMultiples;
  uint8_t* packed = block + 4;
  for (int g = 0; g < 4; ++g) {
    packed[g] = static_cast<uint8_t>(steps[g] + steps[4 + g] / 16 * 64);
    packed[4 + g] = static_cast<uint8_t>(offsets[g] + offsets[4 + g] / 16 * 64);
    packed[8 + g] = static_cast<uint8_t>(steps[4 + g] % 16 + offsets[4 + g] % 16 * 16);
  }
}

Header readQ2K(const uint8_t* block) {
  Header header{readHalf(block + 80), -readHalf(block + 82)};
  for (int g = 0; g < 16; ++g) {
    header.multiples[g] = block[g] % 16;
    header.offsetMultiples[g] = block[g] / 16;
  }
  return header;
}

Header readQ3K(const uint8_t* block) {
  Header header{readHalf(block + 108)};
  for (int g = 0; g < 16; ++g) {
    const int low = (block[96 + g % 8] >> (g / 8 * 4)) % 16;
    const int high = (block[104 + g % 4] >> (g / 4 * 2)) % 4;
    header.multiples[g] = low + 16 * high - 32;
  }
  return header;
}

Header readQ6K(const uint8_t* block) {
  Header header{readHalf(block + 208)};
  for (int g = 0; g < 16; ++g) header.multiples[g] = static_cast<int8_t>(block[192 + g]);
  return header;
}

void writeQ6K(const Header& header, uint8_t* block) {
  writeHalf(header.unit, block + 208);
  for (int g = 0; g < 16; ++g) block[192 + g] = static_cast<uint8_t>(header.multiples[g]);
}

}  // namespace

void Layout::readLevels(const uint8_t* block, int* levels) const {
  const auto bitsOf = [&](const Field& part, int i) {
    return part.bits == 0 ? 0 : (block[part.byte[i]] >> part.shift[i]) & ((1 << part.bits) - 1);
  };
  for (int i = 0; i < weights; ++i) {
    const int code = bitsOf(low, i) | bitsOf(high, i) << low.bits;
    levels[i] = low.bits == 8 ? static_cast<int8_t>(code) : code + lowestLevel;
  }
}

void Layout::writeLevels(const int* levels, uint8_t* block) const {
  for (int i = 0; i < weights; ++i) {
    const int code = low.bits == 8 ? levels[i] : levels[i] - lowestLevel;
    block[low.byte[i]] |= static_cast<uint8_t>((code & ((1 << low.bits) - 1)) << low.shift[i]);
    if (high.bits > 0) block[high.byte[i]] |= static_cast<uint8_t>(code >> low.bits << high.shift[i]);
  }
}

const Layout& layoutOf(std::string_view type) {
  static const std::map<std::string_view, Layout> layouts{
      {"Q4_0", {32, 18, 32, -8, 7, false, field(4, 2, 16), {}, readStep, writeStep}},
      {"Q4_1", {32, 20, 32, 0, 15, true, field(4, 4, 16), {}, readStepAndOffset, writeStepAndOffset}},
      {"Q5_0", {32, 22, 32, -16, 15, false, field(4, 6, 16), field(1, 2, 1), readStep, writeStep}},
      {"Q5_1", {32, 24, 32, 0, 31, true, field(4, 8, 16), field(1, 4, 1), readStepAndOffset, nullptr}},
      {"Q8_0", {32, 34, 32, -127, 127, false, field(8, 2, 1), {}, readStep, writeStep}},
      {"Q2_K", {256, 84, 16, 0, 3, true, field(2, 16, 32), {}, readQ2K, nullptr}},
      {"Q3_K", {256, 110, 16, -4, 3, false, field(2, 32, 32), field(1, 0, 32), readQ3K, nullptr}},
      {"Q4_K", {256, 144, 32, 0, 15, true, field(4, 16, 32), {}, readSixBitPairs, writeSixBitPairs}},
      {"Q5_K",
       {256, 176, 32, 0, 31, true, field(4, 48, 32), field(1, 16, 32), readSixBitPairs, writeSixBitPairs}},
      {"Q6_K", {256, 210, 16, -32, 31, false, field(4, 0, 64), field(2, 128, 32), readQ6K, writeQ6K}},
  };
  const auto found = layouts.find(type);
  TORCH_CHECK(found != layouts.end(), "there is no block format ", type);
  return found->second;
}

float storable(float value) { return c10::Half(std::clamp(value, -kLargestHalf, kLargestHalf)); }

}  // namespace sparsetorch::ggml
