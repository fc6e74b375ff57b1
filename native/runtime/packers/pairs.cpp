// For the sparse kernel: the words that are not zero, for two outputs at a time.
#include <algorithm>

#include "runtime/packers/packed_weight.h"

namespace sparsetorch::runtime {
namespace {

/// Each strip reads the turned rows anew, and a wider one's sums would crowd them out of the cache.
constexpr int64_t kWidestStrip = 256;

void add_block(const WeightWords& weight, Range outputs, Range words, int largest_pair,
               WeightLayout& layout) {
  struct Listed {
    uint16_t output;
    int64_t first;
    int64_t count;
  };
  const int64_t size = weight.word_bytes();
  const int64_t room = 2 * (outputs.end - outputs.begin) * (words.end - words.begin) + 1;
  std::vector<int32_t> values(room);
  std::vector<uint8_t> places(room);
  std::vector<Listed> listed;
  int64_t total = 0;
  for (int64_t output = outputs.begin; output < outputs.end; output++) {
    const int64_t first = total;
    for (int64_t word = words.begin; word < words.end; word++) {
      const auto list = [&](int32_t value) {
        values[total] = value;
        places[total] = uint8_t(word - words.begin);
        total += value != 0;
      };
      int32_t value = word_at(&weight.bytes[(output * weight.words + word) * size], size, weight.is_int8);
      if (largest_pair > 0) list(take_overflow(value, largest_pair));
      list(value);
    }
    // The first block sets every sum, even one that it adds nothing to.
    if (total > first || words.begin == 0)
      listed.push_back({uint16_t(output - outputs.begin), first, total - first});
  }
  // Outputs of one length go together: pairs need little padding, and the processor foresees where each ends.
  std::stable_sort(listed.begin(), listed.end(),
                   [](const Listed& a, const Listed& b) { return a.count > b.count; });
  if (listed.size() % 2 == 1) listed.push_back({uint16_t(layout.strip_width), 0, 0});

  for (size_t at = 0; at < listed.size(); at += 2) {
    layout.pairs.push_back({{listed[at].output, listed[at + 1].output}, uint16_t(listed[at].count)});
    for (int64_t entry = 0; entry < listed[at].count; entry++) {
      for (const Listed& side : {listed[at], listed[at + 1]}) {
        layout.weights.push_back(entry < side.count ? values[side.first + entry] : 0);
        layout.places.push_back(entry < side.count ? places[side.first + entry] : 0);
      }
    }
  }
  layout.blocks.push_back({nullptr, int64_t(listed.size() / 2), nullptr, nullptr});
}

}  // namespace

void pack_pairs(const WeightWords& weight, const Tile& tile, WeightLayout& layout) {
  // An even number of strips, for threads to share.
  const int64_t count = round_up(divide_up(weight.outputs, kWidestStrip), 2);
  layout.strip_width = round_up(divide_up(weight.outputs, count), tile.outputs);
  for (int64_t output = 0; output < weight.outputs; output += layout.strip_width) {
    for (int64_t word = 0; word < weight.words; word += tile.block_words) {
      add_block(weight, {output, std::min(weight.outputs, output + layout.strip_width)},
                {word, std::min(weight.words, word + tile.block_words)},
                weight.is_int8 ? tile.largest_pair : 0, layout);
    }
  }
  layout.weights.shrink_to_fit();
  layout.places.shrink_to_fit();
  const SparsePair* pair = layout.pairs.data();
  int64_t entry = 0;
  for (SparseBlock& block : layout.blocks) {
    block = {pair, block.pair_count, layout.weights.data() + entry, layout.places.data() + entry};
    for (const SparsePair* last = pair + block.pair_count; pair < last; pair++) entry += 2 * pair->entries;
  }
}

}  // namespace sparsetorch::runtime
