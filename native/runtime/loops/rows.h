// What is done to each token by itself.
#pragma once

#include "runtime/loops/vectors.h"

namespace sparsetorch::runtime {
namespace {

/// Each row's range, widened to hold 0, is spread over the levels 0 to 255.
void quantize(Matrix input, int64_t width, Range rows, const Levels& levels) {
  const int64_t padded = round_up(width, 2 * kLanes);
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const float* x = input.data + row * input.stride;
    Floats lows{};
    Floats highs{};
    for (int64_t at = 0; at < padded; at += 2 * kLanes) {
      const Floats first = load<Floats>(x + at);
      const Floats second = load<Floats>(x + at + kLanes);
      lows = smaller(smaller(first, second), lows);
      highs = larger(larger(first, second), highs);
    }
    const float depth = largest_of(-lows);
    const float scale = larger((largest_of(highs) + depth) / 255, 1e-30f);
    const float inverse = 1 / scale;
    // This order of arguments also turns a NaN into a level.
    const auto zero = int32_t(smaller(depth * inverse + 0.5f, 255.f));
    levels.scales[row] = scale;
    levels.zeros[row] = zero;
    uint8_t* out = levels.data + row * levels.stride_bytes;
    for (int64_t at = 0; at < padded; at += kLanes) {
      const Floats level = smaller(load<Floats>(x + at) * inverse + (zero + 0.5f), splat(255));
      store(out + at * sizeof(Level),
            __builtin_convertvector(__builtin_convertvector(level, Ints), LevelVector));
    }
  }
}

/// (x - mean) / sqrt(variance + epsilon) * weight + bias.
void normalize(const Norm& norm, Range rows) {
  const int64_t width = norm.width;
  const int64_t whole = width / kLanes * kLanes;
  const float* weight = norm.weight;
  const float* bias = norm.bias;
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const float* x = norm.input.data + row * norm.input.stride;
    Floats sums{};
    for (int64_t at = 0; at < width; at += kLanes) sums += load<Floats>(x + at);
    const float mean = sum_of(sums) / width;
    Floats squares{};
    for (int64_t at = 0; at < whole; at += kLanes) {
      const Floats centred = load<Floats>(x + at) - mean;
      squares += centred * centred;
    }
    float total = sum_of(squares);
    for (int64_t at = whole; at < width; at++) total += (x[at] - mean) * (x[at] - mean);
    const float inverse = 1 / __builtin_sqrtf(total / width + norm.epsilon);
    float* out = norm.output.data + row * norm.output.stride;
    for (int64_t at = 0; at < width; at += kLanes) {
      const Floats standard = (load<Floats>(x + at) - mean) * inverse;
      store(out + at, standard * load<Floats>(weight + at) + load<Floats>(bias + at));
    }
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
