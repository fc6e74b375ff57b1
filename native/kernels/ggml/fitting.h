#pragma once

#include "kernels/ggml/layouts.h"

namespace sparsetorch::ggml {

// Half to even, for magnitudes below 2^22, in a form that compilers vectorize.
inline float roundToWhole(float value) {
  constexpr float kLosesFraction = 12582912;
  return (value + kLosesFraction) - kLosesFraction;
}

// The grid that spans a block's weights. For formats with one group.
Header spanningGrid(const Layout& layout, const float* weights);

// The grid with the least sum of `importance * error^2` among those tried.
Header fittedGrid(const Layout& layout, const float* weights, const float* importance);

}  // namespace sparsetorch::ggml
