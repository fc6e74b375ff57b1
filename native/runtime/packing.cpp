#include "runtime/packing.h"

#include <algorithm>
#include <cstring>

namespace sparsetorch::runtime {
namespace {

/// Each strip reads the turned rows anew, and a wider one's sums would crowd them out of the cache.
constexpr int64_t kWidestStrip = 256;

/// A word as the sparse kernel multiplies by it, with its int8 weights widened to fill it. -0 becomes 0.
int32_t word_at(const uint8_t* from, int64_t word_bytes, bool is_int8) {
  if (word_bytes == 1) return int8_t(from[0]);
  if (word_bytes == 2) return int32_t(uint16_t(int8_t(from[0])) | uint32_t(int8_t(from[1])) << 16);
  int32_t word;
  std::memcpy(&word, from, 4);
  return is_int8 || word != INT32_MIN ? word : 0;
}

template <int Bytes>
void scatter(const uint8_t* from, int64_t count, uint8_t* to, int64_t stride) {
  for (int64_t at = 0; at < count; at++) std::memcpy(to + at * stride, from + at * Bytes, Bytes);
}

}  // namespace

int64_t WeightWords::count_nonzero() const {
  const int64_t size = word_bytes();
  int64_t count = 0;
  for (size_t at = 0; at < bytes.size(); at += size) count += word_at(&bytes[at], size, is_int8) != 0;
  return count;
}

WeightWords to_words(Aligned<uint8_t> weight, int64_t taps, int64_t channels, bool is_int8,
                     const Loops& loops) {
  const int64_t runs = int64_t(weight.size()) / (is_int8 ? channels : 4 * channels);
  const int64_t group = is_int8 ? loops.group : 1;
  const int64_t padded = round_up(channels, group);
  if (padded != channels) {
    Aligned<uint8_t> wider(runs * padded);
    for (int64_t run = 0; run < runs; run++)
      std::copy_n(&weight[run * channels], channels, &wider[run * padded]);
    weight = std::move(wider);
  }
  return {std::move(weight), runs / taps, taps * padded / group, is_int8};
}

PackedWeight::PackedWeight(const WeightWords& weight, bool is_sparse, const Loops& loops)
    : outputs_(weight.outputs), words_(weight.words) {
  if (is_sparse) {
    pack_sparse(weight, loops);
  } else {
    pack_dense(weight, loops);
  }
}

void PackedWeight::pack_dense(const WeightWords& weight, const Loops& loops) {
  strip_width_ = loops.panel_width;
  const int64_t size = weight.word_bytes();
  const int64_t padded = round_up(outputs_, loops.lanes);
  dense_.resize(padded * words_ * size);
  constexpr decltype(&scatter<1>) kScatters[] = {nullptr, scatter<1>, scatter<2>, nullptr, scatter<4>};
  for (int64_t output = 0; output < outputs_; output++) {
    const int64_t first = output / strip_width_ * strip_width_;
    const int64_t width = std::min(strip_width_, padded - first);
    kScatters[size](&weight.bytes[output * words_ * size], words_,
                    &dense_[(first * words_ + output - first) * size], width * size);
  }
}

void PackedWeight::add_block(const WeightWords& weight, Range outputs, Range words) {
  struct Listed {
    uint16_t output;
    int64_t first;
    int64_t count;
  };
  const int64_t size = weight.word_bytes();
  const int64_t room = (outputs.end - outputs.begin) * (words.end - words.begin) + 1;
  std::vector<int32_t> values(room);
  std::vector<uint8_t> places(room);
  std::vector<Listed> listed;
  int64_t total = 0;
  for (int64_t output = outputs.begin; output < outputs.end; output++) {
    const int64_t first = total;
    for (int64_t word = words.begin; word < words.end; word++) {
      values[total] = word_at(&weight.bytes[(output * words_ + word) * size], size, weight.is_int8);
      places[total] = uint8_t(word - words.begin);
      total += values[total] != 0;
    }
    // The first block sets every sum, even one that it adds nothing to.
    if (total > first || words.begin == 0)
      listed.push_back({uint16_t(output - outputs.begin), first, total - first});
  }
  // Outputs of one length go together: pairs need little padding, and the processor foresees where each ends.
  std::stable_sort(listed.begin(), listed.end(),
                   [](const Listed& a, const Listed& b) { return a.count > b.count; });
  if (listed.size() % 2 == 1) listed.push_back({uint16_t(strip_width_), 0, 0});

  for (size_t at = 0; at < listed.size(); at += 2) {
    pairs_.push_back({{listed[at].output, listed[at + 1].output}, uint16_t(listed[at].count)});
    for (int64_t entry = 0; entry < listed[at].count; entry++) {
      for (const Listed& side : {listed[at], listed[at + 1]}) {
        weights_.push_back(entry < side.count ? values[side.first + entry] : 0);
        places_.push_back(entry < side.count ? places[side.first + entry] : 0);
      }
    }
  }
  blocks_.push_back({nullptr, int64_t(listed.size() / 2), nullptr, nullptr});
}

void PackedWeight::pack_sparse(const WeightWords& weight, const Loops& loops) {
  // An even number of strips, for threads to share.
  const int64_t count = round_up(divide_up(outputs_, kWidestStrip), 2);
  strip_width_ = round_up(divide_up(outputs_, count), loops.panel_width);
  for (int64_t output = 0; output < outputs_; output += strip_width_) {
    for (int64_t word = 0; word < words_; word += loops.block_words) {
      add_block(weight, {output, std::min(outputs_, output + strip_width_)},
                {word, std::min(words_, word + loops.block_words)});
    }
  }
  weights_.shrink_to_fit();
  places_.shrink_to_fit();
  const SparsePair* pair = pairs_.data();
  int64_t entry = 0;
  for (SparseBlock& block : blocks_) {
    block = {pair, block.pair_count, weights_.data() + entry, places_.data() + entry};
    for (const SparsePair* last = pair + block.pair_count; pair < last; pair++) entry += 2 * pair->entries;
  }
}

double PackedWeight::work_share() const {
  return is_sparse() ? std::min(1.0, double(weights_.size()) / double(outputs_ * words_)) : 1;
}

Product PackedWeight::product(const Source& source, const Finish& finish) const {
  return {source, is_sparse() ? nullptr : dense_.data(), blocks_.data(), strip_width_, finish};
}

}  // namespace sparsetorch::runtime
