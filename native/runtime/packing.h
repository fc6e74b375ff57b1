// A layer's weight in the form that one of the two kernels reads.
#pragma once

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

/// From `[output][tap][channel]`. Each tap's channels are padded to whole words.
WeightWords to_words(Aligned<uint8_t> weight, int64_t taps, int64_t channels, bool is_int8,
                     const Loops& loops);

class PackedWeight {
 public:
  PackedWeight() = default;
  PackedWeight(const WeightWords& weight, bool is_sparse, const Loops& loops);
  PackedWeight(PackedWeight&&) = default;
  PackedWeight& operator=(PackedWeight&&) = default;

  bool is_sparse() const { return dense_.empty(); }
  int64_t words() const { return words_; }
  int64_t strips() const { return divide_up(outputs_, strip_width_); }
  int64_t bytes() const { return int64_t(dense_.size() + 5 * weights_.size()); }
  /// The share of a dense layer's products that it computes.
  double work_share() const;
  int64_t scratch() const { return is_sparse() ? sparse_scratch(words_, strip_width_) : 0; }
  Product product(const Source& source, const Finish& finish) const;

 private:
  void pack_dense(const WeightWords& weight, const Loops& loops);
  void pack_sparse(const WeightWords& weight, const Loops& loops);
  void add_block(const WeightWords& weight, Range outputs, Range words);

  int64_t outputs_ = 0;
  int64_t words_ = 0;
  int64_t strip_width_ = 1;
  Aligned<uint8_t> dense_;
  std::vector<SparseBlock> blocks_;
  std::vector<SparsePair> pairs_;
  std::vector<int32_t> weights_;
  std::vector<uint8_t> places_;
};

}  // namespace sparsetorch::runtime
