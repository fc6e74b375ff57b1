// What is done to each row by itself.
#pragma once

#include "runtime/loops/functions.h"

namespace sparsetorch::runtime {
namespace {

Interval measure(Matrix input, int64_t width, Range rows) {
  Floats lows{};
  Floats highs{};
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const float* x = input.data + row * input.stride;
    for (int64_t at = 0; at < width; at += 2 * kLanes) {
      const Floats first = load<Floats>(x + at);
      const Floats second = at + kLanes < width ? load<Floats>(x + at + kLanes) : first;
      lows = smaller(smaller(first, second), lows);
      highs = larger(larger(first, second), highs);
    }
  }
  return {-largest_of(-lows), largest_of(highs)};
}

void encode(Matrix input, int64_t width, Range rows, Quantizer quantizer, uint8_t* to, int64_t stride) {
  const Encoder levels_of(quantizer);
  const int64_t whole = width / kLanes * kLanes;
  const int64_t last_words = divide_up(width - whole, kGroup);
  for (int64_t row = rows.begin; row < rows.end; row++, to += stride) {
    const float* x = input.data + row * input.stride;
    for (int64_t at = 0; at < whole; at += kLanes)
      store(to + at * sizeof(Level), levels_of(load<Floats>(x + at)));
    if (last_words == 0) continue;
    int32_t words[kLanes / kGroup];
    store(words, levels_of(load<Floats>(x + whole)));
#pragma GCC unroll 4
    for (int word = 0; word < kLanes / kGroup; word++) {
      if (word < last_words) store(to + whole * sizeof(Level) + 4 * word, words[word]);
    }
  }
}

/// The sum of `term(x)` over some values. Two sums at a time hide an addition's latency.
template <typename Term>
ALWAYS_INLINE float sum_over(const float* x, int64_t count, Term term) {
  Floats even{};
  Floats odd{};
  int64_t at = 0;
  for (; at + 2 * kLanes <= count; at += 2 * kLanes) {
    even += term(load<Floats>(x + at));
    odd += term(load<Floats>(x + at + kLanes));
  }
  float total = sum_of(even + odd);
  for (; at < count; at++) total += term(x[at]);
  return total;
}

/// (x - mean) / sqrt(variance + epsilon) * weight + bias.
void normalize(const Norm& given, Range rows) {
  const Norm norm = given;
  const int64_t width = norm.width;
  for (int64_t row = rows.begin; row < rows.end; row++) {
    for (int64_t column = 0; column < norm.groups * width; column += width) {
      const float* x = norm.input.data + row * norm.input.stride + column;
      float* out = norm.output.data + row * norm.output.stride + column;
      const float mean = norm.centres ? sum_over(x, width, [](auto value) { return value; }) / width : 0;
      const float squares = sum_over(x, width, [=](auto value) { return (value - mean) * (value - mean); });
      const float inverse = 1 / __builtin_sqrtf(squares / width + norm.epsilon);
      int64_t at = 0;
      for (; at + kLanes <= width; at += kLanes) {
        const Floats standard = (load<Floats>(x + at) - mean) * inverse;
        store(out + at, standard * load<Floats>(norm.weight + at) + load<Floats>(norm.bias + at));
      }
      for (; at < width; at++) out[at] = (x[at] - mean) * inverse * norm.weight[at] + norm.bias[at];
    }
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
