// What observers measure: each slice's range, and its rounding error as that range shrinks.
#include <ATen/Parallel.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty.h>
#include <ATen/ops/linspace.h>
#include <ATen/ops/stack.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>

#include "kernels/quantization/quantization_grid.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

// Cuts long slices into pieces, so that threads share even a single slice.
struct Pieces {
  Pieces(const at::Tensor& input, int64_t sliceLength, int64_t longest)
      : values(input.const_data_ptr<float>()),
        sliceLength(sliceLength),
        length(std::min(sliceLength, longest)),
        slices(input.numel() / sliceLength),
        perSlice((sliceLength + length - 1) / length) {}

  template <typename Work>
  void forEach(int64_t grain, const Work& work) const {
    at::parallel_for(
        0, slices * perSlice, std::max<int64_t>(1, grain / length), [&](int64_t first, int64_t last) {
          for (int64_t piece = first; piece < last; ++piece) {
            const int64_t slice = piece / perSlice, begin = piece % perSlice * length;
            work(piece, slice, values + slice * sliceLength + begin, std::min(length, sliceLength - begin));
          }
        });
  }

  const float* values;
  const int64_t sliceLength, length, slices, perSlice;
};

using MinAndMax = std::tuple<at::Tensor, at::Tensor>;

MinAndMax sliceMinMaxComposite(const at::Tensor& input, int64_t sliceLength) {
  checkSlices(input, sliceLength);
  return widened(input).reshape({-1, sliceLength}).aminmax(1);
}

MinAndMax sliceMinMaxCpu(const at::Tensor& given, int64_t sliceLength) {
  checkSlices(given, sliceLength);
  const at::Tensor input = withDenseSlices(widened(given), sliceLength);
  if (!isTunable(input)) return sliceMinMaxComposite(input, sliceLength);
  const Pieces pieces(input, sliceLength, kGrain);
  const at::Tensor ranges = at::empty({2, pieces.slices, pieces.perSlice}, at::kFloat);
  float* mins = ranges.data_ptr<float>();
  float* maxes = mins + ranges.stride(0);
  pieces.forEach(kGrain, [&](int64_t piece, int64_t, const float* values, int64_t n) {
    const Range range = loops().minMax(values, n);
    mins[piece] = range.min;
    maxes[piece] = range.max;
  });
  return {ranges[0].amin(1), ranges[1].amax(1)};
}

// [slices, shrinks]: the sum of |error|^norm when each slice's scale is multiplied by each shrink.
// Errors are in units of the unshrunk scale, so tiny weights do not underflow.
at::Tensor shrinkErrorsComposite(const at::Tensor& input, const at::Tensor& scale,
                                 const at::Tensor& zeroPoint, at::ArrayRef<double> shrinks, double norm,
                                 double qmin, double qmax, int64_t mantissaBits) {
  const at::Tensor x = widened(input).reshape({scale.numel(), -1}).div(scale.reshape({-1, 1}));
  const at::Tensor offset = zeroPoint.to(x.scalar_type()).reshape({-1, 1}).neg();
  const Levels levels{qmin, qmax, mantissaBits};
  std::vector<at::Tensor> errors;
  for (const double shrink : shrinks) {
    const at::Tensor level = levels.round(x.div(shrink).clamp(offset.add(qmin), offset.add(qmax)));
    errors.push_back(level.mul_(shrink).sub_(x).abs_().pow_(norm).sum(1));
  }
  return at::stack(errors, 1);
}

// By least squares, to about one part in 40,000 of the largest value.
void fitSmallPower(double norm, float* coefficients) {
  const at::Tensor errors = at::linspace(0, 0.5, 64, at::kDouble).unsqueeze(1);
  const at::Tensor terms = errors.pow(at::arange(kSmallPowerTerms + 1, 1, -1, at::kDouble));
  const at::Tensor fit = terms.pinverse().matmul(errors.pow(norm)).to(at::kFloat).contiguous();
  std::copy_n(fit.const_data_ptr<float>(), kSmallPowerTerms, coefficients);
}

at::Tensor shrinkErrorsCpu(const at::Tensor& given, const at::Tensor& scale, const at::Tensor& zeroPoint,
                           at::ArrayRef<double> shrinks, double norm, double qmin, double qmax,
                           int64_t mantissaBits) {
  TORCH_CHECK(scale.numel() > 0 && scale.numel() == zeroPoint.numel(),
              "each slice needs a scale and a zero point");
  const int64_t sliceLength = given.numel() / scale.numel();
  TORCH_CHECK(sliceLength * scale.numel() == given.numel(), scale.numel(), " slices do not divide shape ",
              given.sizes());
  checkSlices(given, sliceLength);
  const at::Tensor input = withDenseSlices(widened(given), sliceLength);
  // Larger powers could overflow the fast approximation.
  if (!isTunable(input) || norm > 6) {
    return shrinkErrorsComposite(input, scale, zeroPoint, shrinks, norm, qmin, qmax, mantissaBits);
  }

  const auto count = static_cast<int64_t>(shrinks.size());
  const int64_t padded = (count + kShrinksAtOnce - 1) / kShrinksAtOnce * kShrinksAtOnce;
  std::vector<float> inverses(padded, 1), units(padded, 1);
  for (int64_t i = 0; i < count; ++i) inverses[i] = 1 / shrinks[i], units[i] = std::pow(shrinks[i], norm);
  Shrinks candidates{inverses.data(), static_cast<int>(padded), static_cast<float>(norm),
                     *std::ranges::max_element(inverses)};
  // In a long slice, outliers can leave all other errors near 0, where the fit is relatively worst.
  candidates.hasSmallPower = norm >= 2 && norm <= 4 && sliceLength <= 4 * kLongestPiece;
  if (candidates.hasSmallPower) fitSmallPower(norm, candidates.smallPower);
  const Levels levels{qmin, qmax, mantissaBits};

  const Pieces pieces(input, sliceLength, kLongestPiece);
  const at::Tensor scales = scale.to(at::kFloat).contiguous(),
                   zeroPoints = zeroPoint.to(at::kFloat).contiguous();
  const at::Tensor errors = at::empty({pieces.slices, pieces.perSlice, padded}, at::kFloat);
  const float *steps = scales.const_data_ptr<float>(), *offsets = zeroPoints.const_data_ptr<float>();
  float* out = errors.data_ptr<float>();
  pieces.forEach(kGrain / 16, [&](int64_t piece, int64_t slice, const float* values, int64_t n) {
    float* row = out + piece * padded;
    loops().roundingErrors(values, n, 1 / steps[slice], levels.around(offsets[slice]), candidates, row);
    for (int64_t i = 0; i < padded; ++i) row[i] *= units[i];
  });
  return (pieces.perSlice == 1 ? errors.squeeze(1) : errors.sum(1)).narrow(1, 0, count);
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("slice_min_max(Tensor input, int slice_length) -> (Tensor, Tensor)");
  library.impl("slice_min_max", c10::DispatchKey::CompositeExplicitAutograd, sliceMinMaxComposite);
  library.impl("slice_min_max", c10::DispatchKey::CPU, sliceMinMaxCpu);
  library.def(
      "shrink_errors(Tensor input, Tensor scale, Tensor zero_point, float[] shrinks, float norm, float qmin, "
      "float qmax, int mantissa_bits) -> Tensor");
  library.impl("shrink_errors", c10::DispatchKey::CompositeExplicitAutograd, shrinkErrorsComposite);
  library.impl("shrink_errors", c10::DispatchKey::CPU, shrinkErrorsCpu);
}

}  // namespace sparsetorch
