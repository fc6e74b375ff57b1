// Plain attention for long sequences. A block of queries is turned on its side, one to a lane, so that the
// softmax over keys needs no work across lanes.
//
// In a model whose layers are int8, both products are of 16-bit integers, two at a time. That rounds about a
// hundred times less than the layers do.
#pragma once

#include "runtime/loops/attention.h"
#include "runtime/loops/rows.h"

namespace sparsetorch::runtime {
namespace {

/// The keys, or the values' columns, that meet a block of queries at once.
constexpr int64_t kTurnedRows = kLanes == 16 ? 8 : 4;
/// Fewer queries would leave too many lanes empty.
constexpr int64_t kFewestTurnedQueries = 24;
/// With more, an even share would have too few levels.
constexpr int64_t kMostPairedKeys = 1024;
constexpr float kLog2E = 1.44269504f;

/// How the operands of the two products are held: as they are.
struct FloatOperands {
  using Sums = Floats;
  static constexpr int kInAWord = 1;
  /// 2^r for |r| <= 1/2, good to 2e-7.
  static constexpr float kPowerOfTwo[] = {1.32764720e-3f, 9.67554133e-3f, 5.55071327e-2f,
                                          2.40221197e-1f, 6.93146967e-1f, 1.00000007f};

  static float factor_for(Matrix, int64_t, int64_t, float) { return 1; }
  static ALWAYS_INLINE Floats words_of(const Floats* values, Floats) { return values[0]; }
  static ALWAYS_INLINE void store_row(float* row, int64_t at, Floats values, float) {
    store(row + at, values);
  }
  static ALWAYS_INLINE void add(Floats& sums, Floats a, Floats b) { add_product(sums, a, b); }
};

/// Or times a factor, and rounded to 16 bits.
struct PairOperands {
  using Sums = Ints;
  using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
  using Halves = int16_t __attribute__((vector_size(2 * kLanes)));
  static constexpr int kInAWord = 2;
  /// Good to 8e-5.
  static constexpr float kPowerOfTwo[] = {5.51716691e-2f, 2.42611122e-1f, 6.93260985e-1f, 9.99928074e-1f};

  /// Brings the largest value to `level`.
  static float factor_for(Matrix matrix, int64_t rows, int64_t width, float level) {
    const Interval interval = measure(matrix, width, {0, rows});
    return level / larger(larger(-interval.low, interval.high), 1e-12f);
  }
  /// The level is in the low 16 bits.
  static ALWAYS_INLINE Bits rounded_bits(Floats values, Floats factors) {
    return Bits(multiply_add(values, factors, splat(kRounder)));
  }
  static ALWAYS_INLINE Floats words_of(const Floats* values, Floats factors) {
    return Floats((rounded_bits(values[0], factors) & 0xffff) | rounded_bits(values[1], factors) << 16);
  }
  static ALWAYS_INLINE void store_row(float* row, int64_t at, Floats values, float factor) {
    store(row + at / 2, __builtin_convertvector(rounded_bits(values, splat(factor)), Halves));
  }
  static ALWAYS_INLINE void add(Ints& sums, Ints a, Ints b) { add_pair_product(sums, a, b); }
};

template <typename Operands>
class TurnedAttention {
 public:
  TurnedAttention(const Head& head, float* scratch)
      : head_(head),
        width_(head.width),
        words_(head.width / kInAWord),
        keys_(scratch),
        values_(keys_ + round_up(round_up(head.keys, kTurnedRows) * words_, kLanes)),
        queries_(values_ + round_up(head.keys, kTurnedRows) * width_),
        mixed_(queries_ + width_ * kBlock),
        scores_(mixed_ + width_ * kBlock) {
    // A score is a sum of `width` products, and must fit 31 bits.
    const float level = smaller(kHighest, __builtin_sqrtf(2.1e9f / float(width_)));
    query_factor_ = Operands::factor_for(head.query, head.queries, width_, level);
    key_factor_ = Operands::factor_for(head.key, head.keys, width_, level);
    value_factor_ = Operands::factor_for(head.value, head.keys, width_, kHighest);
  }

  void attend() const {
    lay_out_keys_and_values();
    for (int64_t first = 0; first < head_.queries; first += kBlock) {
      if (head_.queries - first > kLanes) {
        attend_block<2>(first);
      } else {
        attend_block<1>(first);
      }
    }
  }

 private:
  using Sums = typename Operands::Sums;
  static constexpr int kInAWord = Operands::kInAWord;
  static constexpr float kHighest = 32760;

  /// Keys go as `[key][word]`, with the last repeated to fill a tile; values as `[word of keys][column]`.
  void lay_out_keys_and_values() const {
    const int64_t last = head_.keys - 1;
    for (int64_t key = 0; key < round_up(head_.keys, kTurnedRows); key++) {
      const float* given = from(head_.key, smaller(key, last), 0).data;
      for (int64_t at = 0; at < width_; at += kLanes) {
        Operands::store_row(keys_ + key * words_, at, load<Floats>(given + at), key_factor_);
      }
    }
    for (int64_t key = 0; key <= last; key += kInAWord) {
      for (int64_t at = 0; at < width_; at += kLanes) {
        Floats rows[kInAWord];
        for (int row = 0; row < kInAWord; row++)
          rows[row] = load<Floats>(from(head_.value, smaller(key + row, last), at).data);
        store(values_ + key / kInAWord * width_ + at, Operands::words_of(rows, splat(value_factor_)));
      }
    }
  }

  /// As `[word][query]`. The last query fills the last vector.
  __attribute__((noinline)) void turn_queries(int64_t first, float* to) const {
    for (int64_t at = 0; at < width_; at += kLanes) {
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) {
        square[row] = load<Floats>(from(head_.query, smaller(first + row, head_.queries - 1), at).data);
      }
      transpose(square);
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row += kInAWord) {
        store(to + (at + row) / kInAWord * kBlock, Operands::words_of(square + row, splat(query_factor_)));
      }
    }
  }

  __attribute__((noinline)) void turn_back(int64_t first, const float* mixed, Floats factors) const {
    const int64_t rows = smaller<int64_t>(kLanes, head_.queries - first);
    for (int64_t at = 0; at < width_; at += kLanes) {
      Floats square[kLanes];
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++)
        square[row] = load<Floats>(mixed + (at + row) * kBlock) * factors;
      transpose(square);
#pragma GCC unroll 16
      for (int row = 0; row < kLanes; row++) {
        if (row < rows) store(from(head_.output, first + row, at).data, square[row]);
      }
    }
  }

  /// out[row] = the sum over words of a[row][word] * b[word], as floats. `tops` keeps each lane's largest.
  template <int Vectors>
  static ALWAYS_INLINE void multiply(const float* a, ptrdiff_t row_step, ptrdiff_t word_step, const float* b,
                                     ptrdiff_t words, float* out, Floats (&tops)[Vectors]) {
    Sums sums[kTurnedRows][Vectors] = {};
    const float* const end = b + words * kBlock;
    do {
      Sums lanes[Vectors];
      for (int v = 0; v < Vectors; v++) lanes[v] = load<Sums>(b + v * kLanes);
#pragma GCC unroll 8
      for (int row = 0; row < kTurnedRows; row++) {
        const auto word = spread<Sums>(a + row * row_step);
        for (int v = 0; v < Vectors; v++) Operands::add(sums[row][v], word, lanes[v]);
      }
      a += word_step;
      b += kBlock;
    } while (b < end);
#pragma GCC unroll 8
    for (int row = 0; row < kTurnedRows; row++) {
      for (int v = 0; v < Vectors; v++) {
        const Floats sum = __builtin_convertvector(sums[row][v], Floats);
        tops[v] = larger(sum, tops[v]);
        store(out + row * kBlock + v * kLanes, sum);
      }
    }
  }

  /// Turns one vector of queries' scores into 2^(scale * (score - top)). Returns their sums.
  __attribute__((noinline)) Floats exponentiate(float* scores, Floats top) const {
    using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
    const Floats scale = splat(kLog2E * head_.scale / (query_factor_ * key_factor_));
    // Smaller shares count for nothing, and would make slow denormal products.
    const Floats least = splat(-64);
    const float* const end = scores + head_.keys * kBlock;
    Floats total{};
#pragma GCC unroll 4
    for (; scores < end; scores += kBlock) {
      const Floats exponent = larger(least, (load<Floats>(scores) - top) * scale);
      const Floats whole_in_low_bits = exponent + kRounder;
      const Floats of_rest = polynomial(exponent - (whole_in_low_bits - kRounder), Operands::kPowerOfTwo);
      const auto power = Floats(Bits(of_rest) + (Bits(whole_in_low_bits) << 23));
      store(scores, power);
      total += power;
    }
    return total;
  }

  /// Rounds the shares to levels that sum to `kHighest`, two keys to a word, in place.
  void pair_shares(float* powers, Floats total) const {
    const Floats factors = kHighest / total;
    const int64_t keys = head_.keys;
    store(powers + keys * kBlock, Floats{});
    for (int64_t key = 0; key < keys; key += 2) {
      const Floats two[] = {load<Floats>(powers + key * kBlock), load<Floats>(powers + (key + 1) * kBlock)};
      store(powers + key / 2 * kBlock, Operands::words_of(two, factors));
    }
  }

  template <int Vectors>
  __attribute__((noinline)) void attend_block(int64_t first) const {
    Floats tops[Vectors];
    Floats totals[Vectors];
    for (int v = 0; v < Vectors; v++) {
      turn_queries(first + v * kLanes, queries_ + v * kLanes);
      tops[v] = splat(kNever);
    }
    for (int64_t key = 0; key < head_.keys; key += kTurnedRows) {
      multiply(keys_ + key * words_, words_, 1, queries_, words_, scores_ + key * kBlock, tops);
    }
    for (int v = 0; v < Vectors; v++) {
      totals[v] = exponentiate(scores_ + v * kLanes, tops[v]);
      if constexpr (kInAWord == 2) {
        pair_shares(scores_ + v * kLanes, totals[v]);
        totals[v] = splat(kHighest);
      }
    }
    for (int64_t at = 0; at < width_; at += kTurnedRows) {
      multiply(values_ + at, 1, width_, scores_, divide_up(head_.keys, kInAWord), mixed_ + at * kBlock, tops);
    }
    for (int v = 0; v < Vectors; v++) {
      turn_back(first + v * kLanes, mixed_ + v * kLanes, 1 / (totals[v] * value_factor_));
    }
  }

  const Head head_;
  const int64_t width_;
  const int64_t words_;
  float* const keys_;
  float* const values_;
  /// These three have a row of `kBlock` queries for each word, column and key.
  float* const queries_;
  float* const mixed_;
  float* const scores_;
  float query_factor_;
  float key_factor_;
  float value_factor_;
};

/// Returns false, and does nothing, for a head that is short or not plain.
bool attend_turned(const Head& head, float* scratch) {
  const bool suits = is_plain(head) && !head.share_quantizer && head.width % kLanes == 0 &&
                     head.queries >= kFewestTurnedQueries;
  if (!suits) return false;
  if constexpr (kHasPairProduct) {
    if (head.may_round && head.keys <= kMostPairedKeys) {
      TurnedAttention<PairOperands>(head, scratch).attend();
      return true;
    }
  }
  // Few pages run a float model, and all would download its loops.
  if constexpr (kIsWasm) return false;
  TurnedAttention<FloatOperands>(head, scratch).attend();
  return true;
}

}  // namespace
}  // namespace sparsetorch::runtime
