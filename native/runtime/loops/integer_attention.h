// Attention whose queries, keys, values and shares are all quantized, with both products in integers.
#pragma once

#include "runtime/loops/turned_attention.h"

namespace sparsetorch::runtime {
namespace {

/// Keys and values are the products' weights: words of signed levels, and each column's sum of them.
struct IntegerScratch {
  Matrix keys;
  Matrix values;
  float* key_sums;
  float* value_sums;
  float* kept;
  /// A tile's queries, and later its shares.
  Matrix levels;
  Matrix scores;
  Matrix mixed;
};

/// Rounds `kGroup` vectors, of which the first `real` count, into one of words. `sums` gains their levels.
ALWAYS_INLINE Ints to_words(const Floats* vectors, int64_t real, const Quantizer& quantizer, float inverse,
                            Ints& sums) {
  using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
  constexpr int kBits = 32 / kGroup;
  Bits words{};
#pragma GCC unroll 4
  for (int at = 0; at < kGroup; at++) {
    const Floats steps = smaller(larger(vectors[at] * inverse, splat(quantizer.low)), splat(quantizer.high));
    const Ints levels = at < real ? Ints(steps + kRounder) - Ints(splat(kRounder)) : Ints{};
    sums += levels;
    words |= (Bits(levels) & (~0u >> (32 - kBits))) << (at * kBits);
  }
  return Ints(words);
}

void lay_out_keys(const Head& head, const IntegerScratch& own) {
  const Quantizer quantizer = head.operand_quantizers[1];
  const float inverse = 1 / quantizer.scale;
  for (int64_t first = 0; first < round_up(head.keys, kBlock); first += kLanes) {
    Ints sums{};
    for (int64_t at = 0; at < head.width; at += kLanes) {
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) {
        square[row] = load<Floats>(from(head.key, smaller(first + row, head.keys - 1), at).data);
      }
      transpose(square);
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row += kGroup) {
        store(from(own.keys, (at + row) / kGroup, first).data,
              to_words(square + row, head.width - at - row, quantizer, inverse, sums));
      }
    }
    store(own.key_sums + first, sums);
  }
  for (int64_t key = 0; key < head.keys; key++)
    own.kept[key] = head.kept.data ? *from(head.kept, key, 0).data : 1;
}

void lay_out_values(const Head& head, const IntegerScratch& own) {
  const Quantizer quantizer = head.operand_quantizers[2];
  const float inverse = 1 / quantizer.scale;
  for (int64_t at = 0; at < head.width; at += kLanes) {
    Ints sums{};
    for (int64_t key = 0; key < head.keys; key += kGroup) {
      Floats rows[kGroup];
      for (int row = 0; row < kGroup; row++) {
        rows[row] = load<Floats>(from(head.value, smaller(key + row, head.keys - 1), at).data);
      }
      store(from(own.values, key / kGroup, at).data,
            to_words(rows, head.keys - key, quantizer, inverse, sums));
    }
    store(own.value_sums + at, sums);
  }
}

/// A vector of integer sums as floats, in steps of both operands' scales.
ALWAYS_INLINE Floats worth_of(const float* sums, const float* weight_sums, const Quantizer& rows) {
  const int32_t low = int32_t(rows.low) + level_shift();
  return __builtin_convertvector(load<Ints>(sums) + low * load<Ints>(weight_sums), Floats);
}

/// From a tile's integer scores to the levels of its shares.
__attribute__((noinline)) void find_shares(const Head& head, const IntegerScratch& own, int64_t rows) {
  const Quantizer queries = head.operand_quantizers[0];
  const float scale = queries.scale * head.operand_quantizers[1].scale * head.scale;
  const int64_t keys = head.keys;
  const Floats fill = splat(head.fill);
  for (int64_t row = 0; row < rows; row++) {
    float* scores = from(own.scores, row, 0).data;
    for (int64_t key = 0; key < keys; key += kLanes) {
      const Floats score = worth_of(scores + key, own.key_sums + key, queries) * scale;
      store(scores + key, load<Floats>(own.kept + key) != 0 ? score : fill);
    }
  }
  float factors[kQueryRows];
  for (int64_t row = 0; row < rows; row++)
    factors[row] = exponentiate(from(own.scores, row, 0).data, keys, 1);
  const Encoder levels_of(*head.share_quantizer);
  for (int64_t row = 0; row < rows; row++) {
    const float* powers = from(own.scores, row, 0).data;
    float* levels = from(own.levels, row, 0).data;
    for (int64_t key = 0; key < keys; key += kLanes) {
      store(levels + key / kGroup, levels_of(load<Floats>(powers + key) * factors[row]));
    }
  }
}

template <int Rows>
__attribute__((noinline)) void attend_integer_tile(const Head& head, int64_t first,
                                                   const IntegerScratch& own) {
  const Encoder levels_of(head.operand_quantizers[0]);
  for (int row = 0; row < Rows; row++) {
    for (int64_t at = 0; at < head.width; at += kLanes) {
      store(from(own.levels, row, at / kGroup).data,
            levels_of(load<Floats>(from(head.query, first + row, at).data)));
    }
  }
  for (int64_t key = 0; key < head.keys; key += kBlock) {
    block_product<Rows, Ints>(own.levels, from(own.keys, 0, key), divide_up(head.width, kGroup),
                              from(own.scores, 0, key));
  }
  find_shares(head, own, Rows);
  for (int64_t at = 0; at < head.width; at += kBlock) {
    block_product<Rows, Ints>(own.levels, from(own.values, 0, at), divide_up(head.keys, kGroup),
                              from(own.mixed, 0, at));
  }
  const Quantizer shares = *head.share_quantizer;
  const float scale = shares.scale * head.operand_quantizers[2].scale;
  for (int row = 0; row < Rows; row++) {
    float* out = from(head.output, first + row, 0).data;
    for (int64_t at = 0; at < head.width; at += kLanes) {
      const Floats mixed = worth_of(from(own.mixed, row, at).data, own.value_sums + at, shares) * scale;
      if (at + kLanes <= head.width) {
        store(out + at, mixed);
      } else {
        for (int64_t lane = 0; at + lane < head.width; lane++) out[at + lane] = mixed[lane];
      }
    }
  }
}

void attend_in_integers(const Head& head, float* scratch) {
  const int64_t keys = round_up(head.keys, kBlock);
  const int64_t width = round_up(head.width, kBlock);
  IntegerScratch own;
  own.keys = {scratch, keys};
  own.values = {from(own.keys, width / kGroup, 0).data, width};
  own.key_sums = from(own.values, keys / kGroup, 0).data;
  own.value_sums = own.key_sums + keys;
  own.kept = own.value_sums + width;
  own.levels = {own.kept + keys, larger(keys, width) / kGroup};
  own.scores = {own.levels.data + round_up(kQueryRows * own.levels.stride, kLanes), keys + kBlock};
  own.mixed = {from(own.scores, kQueryRows, 0).data, width};
  lay_out_keys(head, own);
  lay_out_values(head, own);
  for (int64_t first = 0; first < head.queries; first += kQueryRows) {
    with_constant<kQueryRows>(smaller(kQueryRows, head.queries - first),
                              [&](auto rows) { attend_integer_tile<rows()>(head, first, own); });
  }
}

int64_t attention_scratch(int64_t keys, int64_t width, int64_t buckets) {
  const int64_t rows = round_up(keys, 2 * kPadding) + 4 * kPadding;
  const int64_t bucket_room = buckets == 0 ? 0 : round_up(buckets, 2 * kPadding);
  return rows * (2 * round_up(width, 2 * kPadding) + 2 * kPadding + 2 + bucket_room);
}

constexpr AttentionKernel kAttentionKernel{.scratch = attention_scratch,
                                           .attend = [](const Head& head, float* scratch) {
                                             if (head.operand_quantizers)
                                               return attend_in_integers(head, scratch);
                                             if (!attend_turned(head, scratch))
                                               attend_in_floats(head, scratch);
                                           }};

}  // namespace
}  // namespace sparsetorch::runtime
