#include "runtime/rates.h"

#include <algorithm>
#include <chrono>
#include <map>
#include <random>

#include "runtime/cpu/threads.h"

namespace sparsetorch::runtime {
namespace {

/// Times, for equally many rows.
struct Rates {
  double dense_word;
  double sparse_word;
  /// What the sparse kernel spends on each input word and each output, to turn it and to keep its sum.
  double sparse_move;
};

double moves_of(int64_t outputs, int64_t words, const Loops& loops) {
  return double(words) +
         double(outputs) * (1 + 0.5 * double(divide_up(words, loops.sparse.tile.block_words)));
}

#if defined(__wasm__)
/// A browser's clock is too coarse for a trial, and new code runs unoptimized at first. These are a Zen 4's,
/// as multiples of the dense word's time.
Rates rates_of(bool, const Loops&) { return {.dense_word = 1, .sparse_word = 1.25, .sparse_move = 10}; }
#else
constexpr int64_t kTrialRows = 64;
constexpr int64_t kTrialWords = 384;
constexpr int64_t kTrialOutputs = 256;
constexpr int kTrialRounds = 7;

WeightWords trial_weight(double density, bool is_int8, const Loops& loops) {
  const int64_t size = is_int8 ? loops.group : 4;
  Aligned<uint8_t> bytes(kTrialOutputs * kTrialWords * size);
  std::minstd_rand random;
  for (size_t at = 0; at < bytes.size(); at += size) {
    if (double(random()) < density * double(random.max())) bytes[at + size - 1] = 0x3f;
  }
  return {std::move(bytes), kTrialOutputs, kTrialWords, is_int8};
}

Rates measure_rates(bool is_int8, const Loops& loops) {
  const WeightWords few = trial_weight(0.1, is_int8, loops);
  const WeightWords many = trial_weight(0.5, is_int8, loops);
  const PackedWeight weights[] = {{many, loops.dense}, {few, loops.sparse}, {many, loops.sparse}};

  const int64_t stride = kTrialWords + kPadding;
  const Aligned<float> input(kTrialRows * stride);
  Aligned<float> output(kTrialRows * stride);
  Aligned<float> scratch(weights[1].scratch());
  const Aligned<int32_t> sums(kTrialOutputs);
  const std::vector<Quantizer> quantizers(kTrialRows, {1, 0, 255});
  std::vector<int64_t> offsets;
  for (int64_t row = 0; row < kTrialRows; row++) offsets.push_back(4 * row * stride);
  const Source source{reinterpret_cast<const uint8_t*>(input.data()), offsets.data(), offsets.data(), 1,
                      kTrialWords};
  const Finish finish{.width = kTrialOutputs,
                      .quantizers = is_int8 ? quantizers.data() : nullptr,
                      .scales = input.data(),
                      .weight_sums = sums.data(),
                      .output = {output.data(), stride}};

  // In turns, and by the best round, so that a busy moment favours no kernel.
  double best[] = {1, 1, 1};
  for (int round = 0; round < kTrialRounds; round++) {
    for (int trial = 0; trial < 3; trial++) {
      const auto start = std::chrono::steady_clock::now();
      weights[trial].kernel().multiply(weights[trial].product(source, finish), {0, kTrialRows},
                                       {0, weights[trial].strips()}, scratch.data());
      const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
      best[trial] = std::min(best[trial], taken.count());
    }
  }
  const double sparse_word = (best[2] - best[1]) / double(many.count_nonzero() - few.count_nonzero());
  const double moving = std::max(0.0, best[1] - sparse_word * double(few.count_nonzero()));
  return {best[0] / (kTrialOutputs * kTrialWords), sparse_word,
          moving / moves_of(kTrialOutputs, kTrialWords, loops)};
}

Rates rates_of(bool is_int8, const Loops& loops) {
  static Mutex mutex;
  static std::map<std::pair<const Loops*, bool>, Rates> known;
  const std::lock_guard lock(mutex);
  const std::pair key{&loops, is_int8};
  if (!known.contains(key)) known[key] = measure_rates(is_int8, loops);
  return known[key];
}
#endif

}  // namespace

bool is_sparse_faster(const WeightWords& weight, const Loops& loops) {
  const double all = double(weight.outputs * weight.words);
  const double kept = double(weight.count_nonzero());
  // A sparse product is never cheaper than a dense one, so it takes some zeros to repay turning the rows.
  if (kept > 0.9 * all) return false;
  const Rates rates = rates_of(weight.is_int8, loops);
  const double moves = moves_of(weight.outputs, weight.words, loops);
  return rates.sparse_word * kept + rates.sparse_move * moves < rates.dense_word * all;
}

}  // namespace sparsetorch::runtime
