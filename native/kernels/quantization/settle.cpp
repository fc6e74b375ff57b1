// The passes over a weight that one-shot rounding makes, each as one loop.
#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/scalar_tensor.h>
#include <torch/library.h>

#include <algorithm>
#include <functional>

#include "kernels/ggml/fitting.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

// Rounds each of `scale`'s equal slices of `weight` in place, and returns the levels.
at::Tensor settle(const at::Tensor& weight, const at::Tensor& scale, const at::Tensor& zeroPoint, double qmin,
                  double qmax) {
  TORCH_CHECK(isCpuFloat(weight), "the weight must be float32");
  if (!weight.is_contiguous()) {
    const at::Tensor copy = weight.contiguous();
    const at::Tensor levels = settle(copy, scale, zeroPoint, qmin, qmax);
    weight.copy_(copy);
    return levels;
  }
  const at::Tensor steps = scale.to(at::kFloat).contiguous(), offsets = zeroPoint.to(at::kFloat).contiguous();
  TORCH_CHECK(steps.numel() > 0 && weight.numel() % steps.numel() == 0 && offsets.numel() == steps.numel(),
              "the scales do not fit the weight");
  const int64_t length = weight.numel() / steps.numel();
  const at::Tensor levels = at::empty(weight.sizes(), at::kChar);
  float* values = weight.data_ptr<float>();
  int8_t* codes = levels.data_ptr<int8_t>();
  const float* stepData = steps.const_data_ptr<float>();
  const float* offsetData = offsets.const_data_ptr<float>();
  at::parallel_for(
      0, steps.numel(), 1 + kGrain / std::max<int64_t>(1, length), [=](int64_t first, int64_t last) {
        for (int64_t slice = first; slice < last; ++slice) {
          const float step = stepData[slice], offset = offsetData[slice];
          const float low = static_cast<float>(qmin) - offset, high = static_cast<float>(qmax) - offset;
          float* __restrict own = values + slice * length;
          int8_t* __restrict ownCodes = codes + slice * length;
          for (int64_t i = 0; i < length; ++i) {
            const float level = std::min(high, std::max(low, ggml::roundToWhole(own[i] / step)));
            own[i] = level * step;
            ownCodes[i] = static_cast<int8_t>(static_cast<int32_t>(level + offset));
          }
        }
      });
  markWritten(weight);
  return levels;
}

// libtorch counts one element at a time.
int64_t countZeros(const at::Tensor& values) {
  if (!isTunable(values)) return values.numel() - values.count_nonzero().item<int64_t>();
  const float* data = values.const_data_ptr<float>();
  const auto countIn = [=](int64_t first, int64_t last, int64_t zeros) {
    for (int64_t start = first; start < last; start += kGrain) {
      int32_t own = 0;
      for (int64_t i = start, end = std::min(last, start + kGrain); i < end; ++i) own += data[i] == 0;
      zeros += own;
    }
    return zeros;
  };
  return at::parallel_reduce(0, values.numel(), kGrain, int64_t{0}, countIn, std::plus<int64_t>());
}

at::Tensor zerosIn(const at::Tensor& values) { return at::scalar_tensor(countZeros(values), at::kLong); }

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("settle_(Tensor(a!) weight, Tensor scale, Tensor zero_point, float qmin, float qmax) -> Tensor",
              settle);
  library.def("count_zeros(Tensor values) -> Tensor", zerosIn);
}

}  // namespace sparsetorch
