#pragma once

#include <array>
#include <cstdint>
#include <string_view>

// llama.cpp's block formats. A block is a few groups of weights, and a weight is `step * level + offset`.
namespace sparsetorch::ggml {

constexpr int kMostWeights = 256;
constexpr int kMostGroups = 16;

// What a block says of its groups. A format with one group has no multiples.
struct Header {
  float unit = 0;
  float offsetUnit = 0;
  std::array<int, kMostGroups> multiples{1};
  std::array<int, kMostGroups> offsetMultiples{1};

  float step(int group) const { return unit * static_cast<float>(multiples[group]); }
  float offset(int group) const { return offsetUnit * static_cast<float>(offsetMultiples[group]); }
};

// Where some bits of each weight's code are.
struct Field {
  int bits = 0;
  std::array<uint8_t, kMostWeights> byte{};
  std::array<uint8_t, kMostWeights> shift{};
};

struct Layout {
  int weights;
  int bytes;
  int groupSize;
  int lowestLevel;
  int highestLevel;
  bool hasOffsets;
  Field low;
  Field high;
  Header (*readHeader)(const uint8_t* block);
  // Null for a format that is only read.
  void (*writeHeader)(const Header& header, uint8_t* block);

  int groups() const { return weights / groupSize; }
  void readLevels(const uint8_t* block, int* levels) const;
  // The block's bytes must be zero.
  void writeLevels(const int* levels, uint8_t* block) const;
};

// Throws for a name such as "Q4_0" that is no known format.
const Layout& layoutOf(std::string_view type);

// The nearest number that a header can hold.
float storable(float value);

}  // namespace sparsetorch::ggml
