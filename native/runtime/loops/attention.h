// Attention for one head, six queries at a time, so that their scores never leave the cache.
#pragma once

#include "runtime/loops/products.h"

namespace sparsetorch::runtime {
namespace {

constexpr int64_t kBlock = 2 * kLanes;

/// Turns scores into e^(scale * (score - largest)), and returns their sum.
ALWAYS_INLINE float exponentiate(float* scores, int64_t count, float scale) {
  store(scores + count, splat(-__builtin_inff()));
  Floats tops = load<Floats>(scores);
  for (int64_t at = kLanes; at < count; at += kLanes) tops = larger(tops, load<Floats>(scores + at));
  const float top = largest_of(tops);
  Floats sums{};
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats shifted = (load<Floats>(scores + at) - top) * scale;
    // Smaller shares count for nothing, and would make slow denormal products.
    const Floats powers = exponential(larger(splat(-50), shifted));
    store(scores + at, powers);
    sums += powers;
  }
  return sum_of(sums);
}

/// A head's keys and values, laid out for products, and room for a tile's scores and results.
struct HeadScratch {
  Matrix keys;
  Matrix values;
  Matrix scores;
  Matrix mixed;
};

template <int Rows>
__attribute__((noinline)) void attend_tile(const Head& head, int64_t first, const HeadScratch& own) {
  const float* queries = head.query.data + first * head.query.stride;
  for (int64_t key = 0; key < head.keys; key += kBlock) {
    float_tile<Rows, 2>(queries, head.query.stride, own.keys.data + key * own.values.stride, kBlock,
                        head.width, {own.scores.data + key, own.scores.stride});
  }
  const float scale = 1 / __builtin_sqrtf(float(head.width));
  float totals[Rows];
  for (int row = 0; row < Rows; row++) {
    totals[row] = exponentiate(own.scores.data + row * own.scores.stride, head.keys, scale);
  }
  for (int64_t at = 0; at < head.width; at += kBlock) {
    float_tile<Rows, 2>(own.scores.data, own.scores.stride, own.values.data + at, own.values.stride,
                        head.keys, {own.mixed.data + at, own.mixed.stride});
  }
  const int64_t whole = head.width / kLanes * kLanes;
  for (int row = 0; row < Rows; row++) {
    const float* mixed = own.mixed.data + row * own.mixed.stride;
    float* out = head.output.data + (first + row) * head.output.stride;
    const float share = 1 / totals[row];
    for (int64_t at = 0; at < whole; at += kLanes) store(out + at, load<Floats>(mixed + at) * share);
    for (int64_t at = whole; at < head.width; at++) out[at] = mixed[at] * share;
  }
}

void attend(const Head& head, float* scratch) {
  const int64_t keys = round_up(head.keys, kBlock);
  const int64_t width = round_up(head.width, kBlock);
  HeadScratch own;
  own.keys = {scratch, kBlock};
  own.values = {own.keys.data + keys * width, width};
  own.scores = {own.values.data + head.keys * width, keys + kBlock};
  own.mixed = {own.scores.data + kTileRows * own.scores.stride, width};

  // Keys go as [block][width][key in the block]. The last key pads the last block.
  for (int64_t first = 0; first < keys; first += kLanes) {
    float* block = own.keys.data + first / kBlock * kBlock * width + first % kBlock;
    for (int64_t at = 0; at < head.width; at += kLanes) {
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) {
        const int64_t key = smaller(first + row, head.keys - 1);
        square[row] = load<Floats>(head.key.data + key * head.key.stride + at);
      }
      transpose(square);
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) store(block + (at + row) * kBlock, square[row]);
    }
  }
  for (int64_t key = 0; key < head.keys; key++) {
    const float* value = head.value.data + key * head.value.stride;
    for (int64_t at = 0; at < head.width; at += kLanes) {
      store(own.values.data + key * width + at, load<Floats>(value + at));
    }
  }
  for (int64_t first = 0; first < head.queries; first += kTileRows) {
    with_constant_rows(smaller(kTileRows, head.queries - first),
                       [&](auto constant) { attend_tile<constant()>(head, first, own); });
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
