// Windows that keep channels apart: depthwise convolutions and pooling.
#pragma once

#include "runtime/loops/finish.h"

namespace sparsetorch::runtime {
namespace {

/// The taps along one axis that fall inside the image, for a window that starts at `start`.
ALWAYS_INLINE Range taps_inside(const Window& window, int axis, int64_t start) {
  Range taps{0, window.kernel[axis]};
  while (taps.begin < taps.end && start + taps.begin * window.dilation[axis] < 0) taps.begin++;
  while (taps.begin < taps.end && start + (taps.end - 1) * window.dilation[axis] >= window.input[axis])
    taps.end--;
  return taps;
}

/// The results for the pixels `xs` of line `y`, into `tile`. `image` and `weights` start at the panel's
/// column.
template <int Vectors, bool Sums>
void slide_along(Matrix image, const Window& window, Matrix weights, int64_t y, Range xs, float* tile) {
  const int64_t top = y * window.stride[0] - window.padding[0];
  const Range down = taps_inside(window, 0, top);
  for (int64_t x = xs.begin; x < xs.end; x++, tile += kPanelWidth) {
    const int64_t left = x * window.stride[1] - window.padding[1];
    const Range across = taps_inside(window, 1, left);
    Floats results[Vectors];
    for (int v = 0; v < Vectors; v++) results[v] = splat(Sums ? 0 : -__builtin_inff());
    for (int64_t tap_y = down.begin; tap_y < down.end; tap_y++) {
      const int64_t line = (top + tap_y * window.dilation[0]) * window.input[1];
      for (int64_t tap_x = across.begin; tap_x < across.end; tap_x++) {
        const float* pixel = image.data + (line + left + tap_x * window.dilation[1]) * image.stride;
        const int64_t tap = (tap_y * window.kernel[1] + tap_x) * weights.stride;
        for (int v = 0; v < Vectors; v++) {
          const Floats value = load<Floats>(pixel + v * kLanes);
          if constexpr (Sums) {
            results[v] += value * load<Floats>(weights.data + tap + v * kLanes);
          } else {
            results[v] = value != value ? value : larger(value, results[v]);
          }
        }
      }
    }
    for (int v = 0; v < Vectors; v++) store(tile + v * kLanes, results[v]);
  }
}

void slide(Matrix input, const Window& window, Matrix weights, const Finish& finish, Range rows) {
  constexpr int64_t kRun = 16;
  alignas(64) float tile[kRun * kPanelWidth];
  for (int64_t row = rows.begin; row < rows.end;) {
    const int64_t x = row % window.output[1];
    const int64_t y = row / window.output[1] % window.output[0];
    const int64_t item = row / window.output[1] / window.output[0];
    const int64_t count = smaller(smaller(kRun, rows.end - row), window.output[1] - x);
    float* image = input.data + item * window.input[0] * window.input[1] * input.stride;
    for (int64_t column = 0; column < finish.width; column += kPanelWidth) {
      with_constant<kPanelVectors>(vectors_from(column, finish.width), [&](auto vectors) {
        const Matrix own{image + column, input.stride};
        if (weights.data) {
          slide_along<vectors(), true>(own, window, {weights.data + column, weights.stride}, y,
                                       {x, x + count}, tile);
        } else {
          slide_along<vectors(), false>(own, window, {}, y, {x, x + count}, tile);
        }
        finish_rows<vectors()>(finish, {row, row + count}, column, {tile, kPanelWidth});
      });
    }
    row += count;
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
