// A layer's weight in the form that its kernel reads.
#pragma once

#include <cstdlib>
#include <cstring>
#include <vector>

#include "runtime/aligned.h"
#include "runtime/loops.h"

namespace sparsetorch::runtime {

/// `[output][word]`, where a word is a float or `Loops::group` int8 weights.
struct WeightWords {
  Aligned<uint8_t> bytes;
  int64_t outputs;
  int64_t words;
  bool is_int8;

  int64_t word_bytes() const { return int64_t(bytes.size()) / (outputs * words); }
  int64_t count_nonzero() const;
};

/// A word as the sparse kernel multiplies by it, with its int8 weights widened to fill it. -0 becomes 0.
inline int32_t word_at(const uint8_t* from, int64_t word_bytes, bool is_int8) {
  if (word_bytes == 1) return int8_t(from[0]);
  if (word_bytes == 2) return int32_t(uint16_t(int8_t(from[0])) | uint32_t(int8_t(from[1])) << 16);
  int32_t word;
  std::memcpy(&word, from, 4);
  return is_int8 || word != INT32_MIN ? word : 0;
}

/// Takes the second weight out of each pair whose products with two levels could overflow 16 bits. Gives
/// those as a word of their own.
inline int32_t take_overflow(int32_t& word, int largest_pair) {
  uint32_t taken = 0;
  for (const int shift : {0, 16}) {
    const int pair = int8_t(word >> shift) + int8_t(word >> (shift + 8));
    taken |= std::abs(pair) > largest_pair ? uint32_t(word) & 0xff00u << shift : 0;
  }
  word ^= int32_t(taken);
  return int32_t(taken);
}

/// From `[output][tap][channel]`. Each tap's channels are padded to whole words.
WeightWords to_words(Aligned<uint8_t> weight, int64_t taps, int64_t channels, bool is_int8,
                     const Loops& loops);

/// What a packer makes: `dense` with any `Overflow`, or else the four lists of the sparse kernel. `Product`
/// has their order.
struct WeightLayout {
  int64_t strip_width = 1;
  Aligned<uint8_t> dense;
  std::vector<int32_t> overflow_starts;
  std::vector<int32_t> overflow_words;
  Aligned<int32_t> overflow_weights;
  std::vector<SparseBlock> blocks;
  std::vector<SparsePair> pairs;
  std::vector<int32_t> weights;
  std::vector<uint8_t> places;
};

class PackedWeight {
 public:
  PackedWeight() = default;
  PackedWeight(const WeightWords& weight, const ProductKernel& kernel);
  // Blocks point into the layout, so it cannot be copied.
  PackedWeight(PackedWeight&&) = default;
  PackedWeight& operator=(PackedWeight&&) = default;

  const ProductKernel& kernel() const { return *kernel_; }
  bool is_sparse() const { return layout_.dense.empty(); }
  int64_t words() const { return words_; }
  int64_t strips() const { return divide_up(outputs_, layout_.strip_width); }
  int64_t bytes() const { return int64_t(layout_.dense.size() + 5 * layout_.weights.size()); }
  /// The share of a dense layer's products that it computes.
  double work_share() const;
  int64_t scratch() const { return kernel_->scratch(words_, layout_.strip_width); }
  Product product(const Source& source, const Finish& finish) const;

 private:
  const ProductKernel* kernel_ = nullptr;
  int64_t outputs_ = 0;
  int64_t words_ = 0;
  WeightLayout layout_;
};

}  // namespace sparsetorch::runtime
