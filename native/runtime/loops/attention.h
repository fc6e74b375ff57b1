// Attention for one head, a few queries at a time, so that their scores never leave the cache.
#pragma once

#include "runtime/loops/functions.h"

namespace sparsetorch::runtime {
namespace {

constexpr int64_t kQueryRows = kTileRows;
constexpr int64_t kBlock = 2 * kLanes;
constexpr float kNever = -__builtin_inff();

/// out = a * b, for `Rows` rows of a and `kBlock` columns of b. `depth` counts words.
template <int Rows, typename Vector = Floats>
ALWAYS_INLINE void block_product(Matrix a, Matrix b, int64_t depth, Matrix out) {
  Vector sums[Rows][2] = {};
  int64_t k = 0;
  do {
    const Vector columns[2] = {load<Vector>(b.data + k * b.stride),
                               load<Vector>(b.data + k * b.stride + kLanes)};
#pragma GCC unroll 6
    for (int row = 0; row < Rows; row++) {
      const auto word = spread<Vector>(a.data + row * a.stride + k);
      for (int v = 0; v < 2; v++) add_any_product(sums[row][v], word, columns[v]);
    }
  } while (++k < depth);
#pragma GCC unroll 6
  for (int row = 0; row < Rows; row++) {
    for (int v = 0; v < 2; v++) store(out.data + row * out.stride + v * kLanes, sums[row][v]);
  }
}

ALWAYS_INLINE Matrix from(Matrix matrix, int64_t row, int64_t column) {
  return {matrix.data + row * matrix.stride + column, matrix.stride};
}

/// Turns scores into e^(scale * (score - largest)). Returns 1 over their sum, or 0 if no key counts.
ALWAYS_INLINE float exponentiate(float* scores, int64_t count, float scale) {
  store(scores + count, splat(kNever));
  Floats tops = load<Floats>(scores);
  for (int64_t at = kLanes; at < count; at += kLanes) tops = larger(tops, load<Floats>(scores + at));
  const float largest = largest_of(tops);
  const float top = largest == kNever ? 0 : largest;
  Floats sums{};
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats shifted = (load<Floats>(scores + at) - top) * scale;
    // Smaller shares count for nothing, and would make slow denormal products.
    const Floats powers = exponential(larger(splat(-50), shifted));
    store(scores + at, powers);
    sums += powers;
  }
  return largest == kNever ? 0 : 1 / sum_of(sums);
}

/// A head's keys and values, laid out for products, and room for a tile's scores and results.
struct HeadScratch {
  Matrix keys;
  Matrix values;
  Matrix scores;
  Matrix mixed;
  float* kept;
  /// Each key's products with the buckets' queries, and a tile's queries' with the buckets' keys.
  Matrix key_by_bucket;
  Matrix query_by_bucket;
  Range buckets;
};

ALWAYS_INLINE int64_t distance_index(const Distances& distances, int64_t query, int64_t key) {
  return larger(-distances.radius, smaller(key - query, distances.radius)) + distances.radius;
}

/// Each of `count` rows' products with the columns of `table` that this sequence has buckets for.
__attribute__((noinline)) void meet_buckets(Matrix rows, int64_t count, int64_t width, Matrix table,
                                            Range buckets, Matrix out) {
  for (int64_t row = 0; row < count; row += kQueryRows) {
    for (int64_t at = buckets.begin / kBlock * kBlock; at < buckets.end; at += kBlock) {
      with_constant<kQueryRows>(smaller(kQueryRows, count - row), [&](auto height) {
        block_product<height()>(from(rows, row, 0), from(table, 0, at), width, from(out, row, at));
      });
    }
  }
}

/// Scales one query's scores, and applies all else that bears on them.
__attribute__((noinline)) void adjust(const Head& head, const HeadScratch& own, int64_t query, int64_t row,
                                      Range keys) {
  float* scores = own.scores.data + row * own.scores.stride;
  const Distances& distances = head.distances;
  for (int64_t key = keys.begin; distances.buckets && key < keys.end; key++) {
    const int32_t bucket = distances.buckets[distance_index(distances, query, key)];
    scores[key] += *from(own.query_by_bucket, row, bucket).data + *from(own.key_by_bucket, key, bucket).data;
  }
  for (int64_t key = keys.begin; key < keys.end; key += kLanes) {
    const Floats scaled = load<Floats>(scores + key) * head.scale;
    store(scores + key,
          head.kept.data ? (load<Floats>(own.kept + key) != 0 ? scaled : splat(head.fill)) : scaled);
  }
  for (int64_t key = keys.begin; distances.bias && key < keys.end; key++) {
    scores[key] += distances.bias[distance_index(distances, query, key)];
  }
  for (int64_t key = keys.begin; key < smaller(keys.end, query - head.reach_before); key++)
    scores[key] = kNever;
  for (int64_t key = query + head.reach_after + 1; key < keys.end; key++) scores[key] = kNever;
}

ALWAYS_INLINE void quantize_shares(float* powers, int64_t count, float factor, const Quantizer& quantizer) {
  const float inverse = 1 / quantizer.scale;
  for (int64_t at = 0; at < count; at += kLanes) {
    const Floats steps = clamped(load<Floats>(powers + at) * factor * inverse, quantizer.low, quantizer.high);
    store(powers + at, rounded(steps) * quantizer.scale);
  }
}

/// True if every query sees every key, and nothing is added to a score.
ALWAYS_INLINE bool is_plain(const Head& head) {
  return head.distances.radius == 0 && !head.kept.data && head.scale > 0 &&
         smaller(head.reach_before, head.reach_after) >= head.keys;
}

template <int Rows>
__attribute__((noinline)) void attend_tile(const Head& head, int64_t first, const HeadScratch& own) {
  const Range keys{larger<int64_t>(0, first - head.reach_before) / kBlock * kBlock,
                   smaller(head.keys, first + Rows + head.reach_after)};
  const int64_t count = keys.end - keys.begin;
  const Matrix queries = from(head.query, first, 0);
  for (int64_t key = keys.begin; key < keys.end; key += kBlock) {
    block_product<Rows>(queries, {own.keys.data + key * own.values.stride, kBlock}, head.width,
                        from(own.scores, 0, key));
  }
  const Distances& distances = head.distances;
  if (distances.buckets) {
    meet_buckets(queries, Rows, head.width, distances.bucket_keys, own.buckets, own.query_by_bucket);
  }
  const bool is_adjusted = !is_plain(head);
  float factors[Rows];
  for (int row = 0; row < Rows; row++) {
    if (is_adjusted) adjust(head, own, first + row, row, keys);
    float* scores = from(own.scores, row, keys.begin).data;
    factors[row] = exponentiate(scores, count, is_adjusted ? 1 : head.scale);
    if (!head.share_quantizer) continue;
    quantize_shares(scores, count, factors[row], *head.share_quantizer);
    factors[row] = 1;
  }
  for (int64_t at = 0; at < head.width; at += kBlock) {
    block_product<Rows>(from(own.scores, 0, keys.begin), from(own.values, keys.begin, at), count,
                        from(own.mixed, 0, at));
  }
  const int64_t whole = head.width / kLanes * kLanes;
  for (int row = 0; row < Rows; row++) {
    const float* mixed = from(own.mixed, row, 0).data;
    float* out = from(head.output, first + row, 0).data;
    for (int64_t at = 0; at < whole; at += kLanes) store(out + at, load<Floats>(mixed + at) * factors[row]);
    for (int64_t at = whole; at < head.width; at++) out[at] = mixed[at] * factors[row];
  }
}

/// Keys go as [block][width][key in the block]. The last key pads the last block.
void lay_out(const Head& head, const HeadScratch& own) {
  const int64_t width = own.values.stride;
  for (int64_t first = 0; first < round_up(head.keys, kBlock); first += kLanes) {
    float* block = own.keys.data + first / kBlock * kBlock * width + first % kBlock;
    for (int64_t at = 0; at < head.width; at += kLanes) {
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) {
        square[row] = load<Floats>(from(head.key, smaller(first + row, head.keys - 1), at).data);
      }
      transpose(square);
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) store(block + (at + row) * kBlock, square[row]);
    }
  }
  for (int64_t key = 0; key < head.keys; key++) {
    for (int64_t at = 0; at < head.width; at += kLanes) {
      store(from(own.values, key, at).data, load<Floats>(from(head.value, key, at).data));
    }
    if (head.kept.data) own.kept[key] = *from(head.kept, key, 0).data;
  }
}

/// The lowest and the highest bucket of the distances within a sequence.
Range buckets_within(const Distances& distances, int64_t length) {
  Range buckets{distances.buckets[distances.radius], 0};
  const int64_t last = distance_index(distances, 0, length - 1);
  for (int64_t at = distance_index(distances, length - 1, 0); at <= last; at++) {
    buckets.begin = smaller<int64_t>(buckets.begin, distances.buckets[at]);
    buckets.end = larger<int64_t>(buckets.end, distances.buckets[at] + 1);
  }
  return buckets;
}

void attend_in_floats(const Head& head, float* scratch) {
  const int64_t keys = round_up(head.keys, kBlock);
  const int64_t width = round_up(head.width, kBlock);
  HeadScratch own{};
  own.keys = {scratch, kBlock};
  own.values = {own.keys.data + keys * width, width};
  own.scores = {own.values.data + head.keys * width, keys + kBlock};
  own.mixed = {from(own.scores, kQueryRows, 0).data, width};
  own.kept = from(own.mixed, kQueryRows, 0).data;
  lay_out(head, own);
  if (const Distances& distances = head.distances; distances.buckets) {
    own.buckets = buckets_within(distances, head.keys);
    own.query_by_bucket = {own.kept + keys, round_up(own.buckets.end, kBlock)};
    own.key_by_bucket = from(own.query_by_bucket, kQueryRows, 0);
    meet_buckets(head.key, head.keys, head.width, distances.bucket_queries, own.buckets, own.key_by_bucket);
  }
  for (int64_t first = 0; first < head.queries; first += kQueryRows) {
    with_constant<kQueryRows>(smaller(kQueryRows, head.queries - first),
                              [&](auto rows) { attend_tile<rows()>(head, first, own); });
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
