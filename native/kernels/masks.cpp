// Choosing and applying pruning masks. A mask is true where a weight is kept.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/ones.h>
#include <torch/library.h>

#include <algorithm>
#include <vector>

#include "kernels/tuned.h"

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

// Radix selection: two counting passes find the threshold, and a third writes the mask.
at::Tensor magnitudeMaskCpu(const at::Tensor& input, int64_t pruned) {
  checkPrunedCount(input, pruned);
  const bool widens = input.scalar_type() == at::kHalf || input.scalar_type() == at::kBFloat16;
  const at::Tensor scores = (widens ? input.to(at::kFloat) : input).contiguous();
  const int64_t n = scores.numel();
  if (!isTunable(scores) || n > UINT32_MAX) return magnitudeMaskComposite(scores, pruned);
  if (pruned == 0) return at::ones(scores.sizes(), at::kBool);

  const float* values = scores.const_data_ptr<float>();
  const int64_t parts = std::clamp<int64_t>(n / (4 * kGrain), 1, at::get_num_threads());
  const auto forEachPart = [&](const auto& work) {
    at::parallel_for(0, parts, 1, [&](int64_t first, int64_t last) {
      for (int64_t part = first; part < last; ++part) {
        const int64_t begin = n * part / parts;
        work(part, begin, n * (part + 1) / parts - begin);
      }
    });
  };

  Histograms counts(parts);
  int64_t rank = pruned;
  forEachPart([&](int64_t part, int64_t begin, int64_t length) {
    counts[part].assign(kHighDigits, 0);
    loops().countHighDigits(values + begin, length, counts[part].data());
  });
  const uint32_t high = digitAtRank(counts, rank);
  forEachPart([&](int64_t part, int64_t begin, int64_t length) {
    counts[part].assign(kLowDigits, 0);
    loops().countLowDigits(values + begin, length, high, counts[part].data());
  });
  const uint32_t low = digitAtRank(counts, rank);

  std::vector<int64_t> ties;
  for (const auto& partCounts : counts) {
    ties.push_back(std::min<int64_t>(rank, partCounts[low]));
    rank -= ties.back();
  }
  at::Tensor mask = at::empty(scores.sizes(), at::kBool);
  bool* keep = mask.data_ptr<bool>();
  forEachPart([&](int64_t part, int64_t begin, int64_t length) {
    loops().maskAbove(values + begin, length, high << kLowDigitBits | low, ties[part], keep + begin);
  });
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
