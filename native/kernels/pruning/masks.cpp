// Choosing and applying pruning masks. A mask is true where a weight is kept.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones.h>
#include <torch/library.h>

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <vector>

#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

void checkPrunedCount(const at::Tensor& scores, int64_t pruned) {
  TORCH_CHECK(pruned >= 0 && pruned <= scores.numel(), "cannot prune ", pruned, " of ", scores.numel());
}

// Prunes exactly `pruned` values of least magnitude; of equal ones, the first in row-major order.
at::Tensor magnitudeMaskComposite(const at::Tensor& scores, int64_t pruned) {
  checkPrunedCount(scores, pruned);
  const at::Tensor order = scores.abs().flatten().argsort(/*stable=*/true, 0, /*descending=*/false);
  at::Tensor keep = at::ones({scores.numel()}, scores.options().dtype(at::kBool));
  return keep.index_fill_(0, order.narrow(0, 0, pruned), false).view(scores.sizes());
}

// One histogram for each part of the tensor.
using Histograms = std::vector<std::vector<uint32_t>>;

// The digit of the rank-th smallest value, from 1; leaves in `rank` its rank within that digit.
uint32_t digitAtRank(const Histograms& histograms, int64_t& rank) {
  for (uint32_t digit = 0;; ++digit) {
    int64_t count = 0;
    for (const auto& counts : histograms) count += counts[digit];
    if (rank <= count) return digit;
    rank -= count;
  }
}

// Splits n values into a few long parts, and works on them in parallel.
struct Parts {
  explicit Parts(int64_t n) : n(n), count(std::clamp<int64_t>(n / (4 * kGrain), 1, at::get_num_threads())) {}

  template <typename Work>
  void forEach(const Work& work) const {
    at::parallel_for(0, count, 1, [&](int64_t first, int64_t last) {
      for (int64_t part = first; part < last; ++part) {
        const int64_t begin = n * part / count;
        work(part, begin, n * (part + 1) / count - begin);
      }
    });
  }

  const int64_t n, count;
};

// Two counting passes find the threshold, and a third writes the mask.
void maskByRadix(const float* values, int64_t n, int64_t pruned, bool* keep) {
  const Parts parts(n);
  Histograms counts(parts.count);
  int64_t rank = pruned;
  parts.forEach([&](int64_t part, int64_t begin, int64_t length) {
    counts[part].assign(kHighDigits, 0);
    loops().countHighDigits(values + begin, length, counts[part].data());
  });
  const uint32_t high = digitAtRank(counts, rank);
  parts.forEach([&](int64_t part, int64_t begin, int64_t length) {
    counts[part].assign(kLowDigits, 0);
    loops().countLowDigits(values + begin, length, high, counts[part].data());
  });
  const uint32_t low = digitAtRank(counts, rank);

  std::vector<int64_t> ties;
  for (const auto& partCounts : counts) {
    ties.push_back(std::min<int64_t>(rank, partCounts[low]));
    rank -= ties.back();
  }
  parts.forEach([&](int64_t part, int64_t begin, int64_t length) {
    loops().maskAbove(values + begin, length, high << kLowDigitBits | low, ties[part], keep + begin);
  });
}

// Two magnitudes from a sample, four standard errors either side of the threshold's quantile.
Bracket bracketFromSample(const float* values, int64_t n, double quantile) {
  constexpr int64_t kSamples = 16384;
  std::vector<int32_t> sample(kSamples);
  for (uint64_t i = 0; i < kSamples; ++i) {
    sample[i] = std::bit_cast<int32_t>(std::abs(values[(i * 0x9E3779B97F4A7C15 >> 32) * n >> 32]));
  }
  const auto atRank = [&](double rank) {
    if (rank < 0 || rank >= kSamples) return rank < 0 ? 0 : INT32_MAX;
    const auto chosen = sample.begin() + static_cast<int64_t>(rank);
    std::nth_element(sample.begin(), chosen, sample.end());
    return *chosen;
  };
  const double margin = 4 * std::sqrt(kSamples * quantile * (1 - quantile)) + 4;
  return {atRank(quantile * kSamples - margin), atRank(quantile * kSamples + margin)};
}

// One pass decides all but the few values inside the bracket, and radix selection decides those.
// False when the sample misled or ties fill the bracket.
bool maskBySampling(const float* values, int64_t n, int64_t pruned, bool* keep) {
  const Bracket bracket = bracketFromSample(values, n, static_cast<double>(pruned) / n);
  const Parts parts(n);
  const int64_t room = n / parts.count / 16;
  const at::Tensor offsets = at::empty({parts.count, room}, at::kInt);
  const at::Tensor undecided = at::empty({parts.count * room}, at::kFloat);
  const auto offsetsOf = [&](int64_t part) { return offsets.data_ptr<int32_t>() + part * room; };
  float* gathered = undecided.data_ptr<float>();
  std::vector<Split> splits(parts.count);
  parts.forEach([&](int64_t part, int64_t begin, int64_t length) {
    splits[part] = loops().maskOutside(values + begin, length, bracket, keep + begin,
                                       {offsetsOf(part), gathered + part * room, room});
  });

  std::vector<int64_t> starts{0};
  for (int64_t part = 0; part < parts.count; ++part) {
    if (splits[part].inside < 0) return false;
    std::memmove(gathered + starts.back(), gathered + part * room, splits[part].inside * sizeof(float));
    starts.push_back(starts.back() + splits[part].inside);
    pruned -= splits[part].below;
  }
  if (pruned <= 0 || pruned > starts.back()) return false;

  const at::Tensor decided = at::empty({starts.back()}, at::kBool);
  maskByRadix(gathered, starts.back(), pruned, decided.data_ptr<bool>());
  parts.forEach([&](int64_t part, int64_t begin, int64_t) {
    const bool* kept = decided.const_data_ptr<bool>() + starts[part];
    const int32_t* offset = offsetsOf(part);
    for (int64_t i = 0; i < splits[part].inside; ++i) keep[begin + offset[i]] = kept[i];
  });
  return true;
}

at::Tensor magnitudeMaskCpu(const at::Tensor& input, int64_t pruned) {
  constexpr int64_t kWorthSampling = 500'000;
  checkPrunedCount(input, pruned);
  const bool widens = input.scalar_type() == at::kHalf || input.scalar_type() == at::kBFloat16;
  const at::Tensor scores = (widens ? input.to(at::kFloat) : input).contiguous();
  const int64_t n = scores.numel();
  if (!isTunable(scores) || n > INT32_MAX) return magnitudeMaskComposite(scores, pruned);
  if (pruned == 0) return at::ones(scores.sizes(), at::kBool);

  at::Tensor mask = at::empty(scores.sizes(), at::kBool);
  const float* values = scores.const_data_ptr<float>();
  bool* keep = mask.data_ptr<bool>();
  if (n < kWorthSampling || !maskBySampling(values, n, pruned, keep)) maskByRadix(values, n, pruned, keep);
  return mask;
}

void applyMaskComposite(const at::Tensor& weight, const at::Tensor& keep) {
  TORCH_CHECK(keep.scalar_type() == at::kBool && keep.sizes() == weight.sizes(), "a weight of shape ",
              weight.sizes(), " needs a bool mask of that shape, but got ", keep.toString(), keep.sizes());
  weight.masked_fill_(keep.logical_not().to(weight.device()), 0);
}

void applyMaskCpu(const at::Tensor& weight, const at::Tensor& keep) {
  if (!isTunable(weight) || keep.scalar_type() != at::kBool || !sharesLayout(weight, keep)) {
    return applyMaskComposite(weight, keep);
  }
  float* values = weight.data_ptr<float>();
  const bool* flags = keep.const_data_ptr<bool>();
  at::parallel_for(0, weight.numel(), kGrain, [&](int64_t begin, int64_t end) {
    loops().applyMask(values + begin, flags + begin, end - begin);
  });
  markWritten(weight);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("magnitude_mask(Tensor scores, int pruned) -> Tensor");
  library.impl("magnitude_mask", c10::DispatchKey::CompositeExplicitAutograd, magnitudeMaskComposite);
  library.impl("magnitude_mask", c10::DispatchKey::CPU, magnitudeMaskCpu);
  library.def("apply_mask_(Tensor(a!) weight, Tensor keep) -> ()");
  library.impl("apply_mask_", c10::DispatchKey::CompositeExplicitAutograd, applyMaskComposite);
  library.impl("apply_mask_", c10::DispatchKey::CPU, applyMaskCpu);
}

}  // namespace sparsetorch
