// For the dense kernel: panels of outputs, each word by word.
#include <algorithm>

#include "runtime/packers/packed_weight.h"

namespace sparsetorch::runtime {
namespace {

template <int Bytes>
void scatter(const uint8_t* from, int64_t count, uint8_t* to, int64_t stride) {
  for (int64_t at = 0; at < count; at++) std::memcpy(to + at * stride, from + at * Bytes, Bytes);
}

/// Lists what overflows in one vector of outputs, whose words are `stride` bytes apart.
void list_overflow(uint8_t* vector, int64_t words, int64_t stride, const Tile& tile, WeightLayout& layout) {
  const int64_t lanes = tile.lanes;
  const int largest_pair = tile.largest_pair;
  constexpr int64_t kQuad = 4;
  for (int32_t word = 0; word < words; word++, vector += stride) {
    int32_t taken[kPadding];
    int32_t any = 0;
    // Four at a time, which the compiler does in one vector.
    for (int64_t first = 0; first < lanes; first += kQuad) {
      int32_t quad[kQuad];
      std::memcpy(quad, vector + 4 * first, sizeof quad);
      for (int64_t at = 0; at < kQuad; at++) {
        taken[first + at] = take_overflow(quad[at], largest_pair);
        any |= taken[first + at];
      }
      std::memcpy(vector + 4 * first, quad, sizeof quad);
    }
    if (any == 0) continue;
    layout.overflow_words.push_back(word);
    layout.overflow_weights.insert(layout.overflow_weights.end(), taken, taken + lanes);
  }
  layout.overflow_starts.push_back(int32_t(layout.overflow_words.size()));
}

void split_overflow(int64_t outputs, int64_t words, const Tile& tile, WeightLayout& layout) {
  layout.overflow_starts = {0};
  for (int64_t output = 0; output < outputs; output += tile.lanes) {
    const int64_t first = output / tile.outputs * tile.outputs;
    const int64_t width = std::min(tile.outputs, outputs - first);
    list_overflow(&layout.dense[4 * (first * words + output - first)], words, 4 * width, tile, layout);
  }
  layout.overflow_words.shrink_to_fit();
  layout.overflow_weights.shrink_to_fit();
}

}  // namespace

void pack_panels(const WeightWords& weight, const Tile& tile, WeightLayout& layout) {
  layout.strip_width = tile.outputs;
  const int64_t size = weight.word_bytes();
  const int64_t padded = round_up(weight.outputs, tile.lanes);
  layout.dense.resize(padded * weight.words * size);
  constexpr decltype(&scatter<1>) kScatters[] = {nullptr, scatter<1>, scatter<2>, nullptr, scatter<4>};
  for (int64_t output = 0; output < weight.outputs; output++) {
    const int64_t first = output / layout.strip_width * layout.strip_width;
    const int64_t width = std::min(layout.strip_width, padded - first);
    kScatters[size](&weight.bytes[output * weight.words * size], weight.words,
                    &layout.dense[(first * weight.words + output - first) * size], width * size);
  }
  if (tile.largest_pair > 0 && weight.is_int8) split_overflow(padded, weight.words, tile, layout);
}

}  // namespace sparsetorch::runtime
