#include "runtime/packers/packed_weight.h"

#include <algorithm>

namespace sparsetorch::runtime {

namespace {

template <int Bytes>
int64_t count_words(const Aligned<uint8_t>& bytes, bool is_int8) {
  int64_t count = 0;
  for (size_t at = 0; at < bytes.size(); at += Bytes) count += word_at(&bytes[at], Bytes, is_int8) != 0;
  return count;
}

}  // namespace

int64_t WeightWords::count_nonzero() const {
  // With a size that the compiler knows, the loop runs in vectors.
  if (word_bytes() == 4) return count_words<4>(bytes, is_int8);
  return word_bytes() == 2 ? count_words<2>(bytes, is_int8) : count_words<1>(bytes, is_int8);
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

PackedWeight::PackedWeight(const WeightWords& weight, const ProductKernel& kernel)
    : kernel_(&kernel), outputs_(weight.outputs), words_(weight.words) {
  kernel.pack(weight, kernel.tile, layout_);
}

double PackedWeight::work_share() const {
  return is_sparse() ? std::min(1.0, double(layout_.weights.size()) / double(outputs_ * words_)) : 1;
}

Product PackedWeight::product(const Source& source, const Finish& finish) const {
  const Overflow overflow{layout_.overflow_starts.data(), layout_.overflow_words.data(),
                          layout_.overflow_weights.data()};
  return {source,
          is_sparse() ? nullptr : layout_.dense.data(),
          overflow,
          layout_.blocks.data(),
          layout_.strip_width,
          finish};
}

}  // namespace sparsetorch::runtime
