// Matrix products, a tile of up to six rows and one panel at a time, with the sums in registers.
#pragma once

#include "runtime/loops/functions.h"

namespace sparsetorch::runtime {
namespace {

/// The first four tiles of a panel each fetch a quarter of the next one from memory.
constexpr int64_t kFetchingTiles = 4;

/// out = a * b, for `Rows` rows of a and `Vectors` vectors of each row of b.
template <int Rows, int Vectors>
ALWAYS_INLINE void float_tile(const float* a, int64_t a_stride, const float* b, int64_t b_stride,
                              int64_t depth, Matrix out, const uint8_t* upcoming = nullptr) {
  Floats sums[Rows][Vectors] = {};
  for (int64_t k = 0; k < depth; k++) {
    Floats columns[Vectors];
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) columns[v] = load<Floats>(b + k * b_stride + v * kLanes);
    if (upcoming) __builtin_prefetch(upcoming + k * (sizeof columns / kFetchingTiles), 0, 2);
#pragma GCC unroll 6
    for (int row = 0; row < Rows; row++) {
      const float factor = a[row * a_stride + k];
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; v++) sums[row][v] += factor * columns[v];
    }
  }
#pragma GCC unroll 6
  for (int row = 0; row < Rows; row++) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) store(out.data + row * out.stride + v * kLanes, sums[row][v]);
  }
}

/// out = row's scale * output's scale * (levels . weights - row's zero * sum of weights).
template <int Rows>
ALWAYS_INLINE void integer_tile(const Product& product, int64_t first_row, int64_t column,
                                const uint8_t* panel, const uint8_t* upcoming, float* out) {
  constexpr int64_t kStepBytes = kPanelWidth * kGroup;
  const Levels& levels = product.levels;
  const int64_t stride = levels.stride_bytes;
  const uint8_t* rows = levels.data + first_row * stride;
  const int64_t steps = (product.inputs + kGroup - 1) / kGroup;
  Ints sums[Rows][kPanelVectors] = {};
  for (int64_t step = 0; step < steps; step++) {
    Ints weights[kPanelVectors];
#pragma GCC unroll 4
    for (int v = 0; v < kPanelVectors; v++) {
      weights[v] = load_weights(panel + step * kStepBytes + v * kLanes * kGroup);
    }
    __builtin_prefetch(upcoming + step * (kStepBytes / kFetchingTiles), 0, 2);
#pragma GCC unroll 6
    for (int row = 0; row < Rows; row++) {
      const auto group = load<int32_t>(rows + row * stride + 4 * step);
#pragma GCC unroll 4
      for (int v = 0; v < kPanelVectors; v++) add_dot(sums[row][v], group, weights[v]);
    }
  }
#pragma GCC unroll 6
  for (int row = 0; row < Rows; row++) {
#pragma GCC unroll 4
    for (int v = 0; v < kPanelVectors; v++) {
      store(out + row * kPanelWidth + v * kLanes, sums[row][v]);
    }
  }
  for (int v = 0; v < kPanelVectors; v++) {
    const Ints weight_sums = load<Ints>(product.sums + column + v * kLanes);
    const Floats scales = load<Floats>(product.scales + column + v * kLanes);
    for (int row = 0; row < Rows; row++) {
      float* place = out + row * kPanelWidth + v * kLanes;
      const Ints exact = load<Ints>(place) - levels.zeros[first_row + row] * weight_sums;
      store(place, __builtin_convertvector(exact, Floats) * scales * levels.scales[first_row + row]);
    }
  }
}

/// Adds the bias, activates and adds the residual, while the tile is in the nearest cache.
template <Activation kind>
void finish_tile(const Product& product, Range rows, int64_t column, const float* tile) {
  const Matrix residual = product.residual;
  const Matrix output = product.output;
  const float* bias = product.bias;
  for (int64_t row = rows.begin; row < rows.end; row++) {
#pragma GCC unroll 4
    for (int v = 0; v < kPanelVectors; v++) {
      const int64_t at = column + v * kLanes;
      const Floats sums = load<Floats>(tile + (row - rows.begin) * kPanelWidth + v * kLanes);
      Floats value = activated<kind>(sums + load<Floats>(bias + at));
      if (residual.data) value += load<Floats>(residual.data + row * residual.stride + at);
      store(output.data + row * output.stride + at, value);
    }
  }
}

/// In the order of `Activation`.
constexpr decltype(&finish_tile<Activation::kNone>) kFinishers[] = {
    finish_tile<Activation::kNone>,     finish_tile<Activation::kRelu>, finish_tile<Activation::kGelu>,
    finish_tile<Activation::kGeluTanh>, finish_tile<Activation::kSilu>, finish_tile<Activation::kTanh>};

template <int Rows>
__attribute__((noinline)) void product_tile(const Product& product, int64_t row, int64_t column,
                                            const uint8_t* panel, const uint8_t* upcoming) {
  alignas(64) float tile[Rows * kPanelWidth];
  if (product.scales) {
    integer_tile<Rows>(product, row, column, panel, upcoming, tile);
  } else {
    const Matrix input = product.input;
    float_tile<Rows, kPanelVectors>(input.data + row * input.stride, input.stride,
                                    reinterpret_cast<const float*>(panel), kPanelWidth, product.inputs,
                                    {tile, kPanelWidth}, upcoming);
  }
  kFinishers[int(product.activation)](product, {row, row + Rows}, column, tile);
}

void multiply(const Product& product, Range rows, Range panels) {
  const int64_t panel_bytes =
      kPanelWidth * (product.scales ? round_up(product.inputs, kGroup) : 4 * product.inputs);
  const int64_t count = rows.end - rows.begin;
  const int64_t tiles = (count + kTileRows - 1) / kTileRows;
  for (int64_t index = panels.begin; index < panels.end; index++) {
    const uint8_t* panel = product.weight + index * panel_bytes;
    const uint8_t* next = index + 1 < panels.end ? panel + panel_bytes : panel;
    int64_t row = rows.begin;
    for (int64_t tile = 0; tile < tiles; tile++) {
      // Tiles of nearly equal height, since one of a row or two would waste the pipelines.
      const int64_t height = count / tiles + (tile < count % tiles);
      const uint8_t* upcoming = tile < kFetchingTiles ? next + tile * (panel_bytes / kFetchingTiles) : panel;
      with_constant_rows(height, [&](auto constant) {
        product_tile<constant()>(product, row, index * kPanelWidth, panel, upcoming);
      });
      row += height;
    }
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
