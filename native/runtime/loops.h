// The arithmetic of the runtime. loops/loops.cpp is compiled once for each instruction set.
//
// A word is four bytes of a row: one float, or the levels of as many inputs as one instruction sums.
#pragma once

#include <cstdint>

#include "runtime/operators.h"

namespace sparsetorch::runtime {

/// The floats in the widest vector. Rows, biases and scales are padded with zeros to a multiple of it.
constexpr int64_t kPadding = 16;

constexpr int64_t divide_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit; }
constexpr int64_t round_up(int64_t count, int64_t unit) { return divide_up(count, unit) * unit; }

struct Range {
  int64_t begin;
  int64_t end;
};

struct Matrix {
  float* data = nullptr;
  int64_t stride = 0;
};

/// x is rounded to `scale` times a whole number from `low` to `high`. Its level is that number less `low`.
struct Quantizer {
  float scale;
  float low;
  float high;

  bool operator==(const Quantizer&) const = default;
};

struct Interval {
  float low;
  float high;
};

/// Something done to each of a step's results while they are in registers.
struct PostOp {
  PostOpKind kind;
  /// Affine: factor, offset. Clamp: low, high. Quantize: 1 / scale, low, high, scale. Leaky: slope.
  float numbers[4];
  /// To add or multiply by. With a `period`, a result's row meets its row `row / repeat % period`.
  Matrix operand;
  int64_t repeat;
  int64_t period;
};

/// How a step's sums become its output.
struct Finish {
  int64_t width;
  /// Set for integer sums, which are worth the row's scale * output's scale * (sum + low * sum of weights).
  const Quantizer* quantizers;
  const float* scales;
  const int32_t* weight_sums;
  const float* bias;
  const PostOp* post_ops;
  int64_t post_op_count;
  Matrix output;
  /// If set, the output's words hold levels.
  const Quantizer* encoding;
};

/// The rows that a product reads. Each is in segments: one for a Linear, and the kernel's lines for a
/// convolution.
struct Source {
  const uint8_t* data;
  const int64_t* row_offsets;
  const int64_t* segment_offsets;
  int64_t segments;
  int64_t segment_words;
};

/// Two outputs of a strip, with equally many weights. Their entries alternate.
struct SparsePair {
  uint16_t outputs[2];
  uint16_t entries;
};

/// The weights of a strip of outputs that are not zero, within `Tile::block_words` words.
struct SparseBlock {
  const SparsePair* pairs;
  int64_t pair_count;
  const int32_t* weights;
  const uint8_t* words;
};

/// For a dot product that sums pairs in 16 bits: the weights that were taken out of pairs too large for that.
/// Each entry has a word of them for every output of a vector.
struct Overflow {
  /// By vector of outputs, its first entry; and then the end of the last vector's.
  const int32_t* starts;
  /// By entry, the word of the source that it meets.
  const int32_t* words;
  const int32_t* weights;
};

struct Product {
  Source source;
  /// Dense, as `[strip][word][output in the strip][weights of the word]`.
  const uint8_t* dense;
  Overflow overflow;
  /// Or sparse, as `[strip][block]`.
  const SparseBlock* blocks;
  int64_t strip_width;
  Finish finish;
  /// Dense only. Each result is the largest of `kPoolRows` rows of the source, which follow one another.
  bool is_pooled = false;
};

/// A kernel's path over an image. Pairs are (y, x).
struct Window {
  int64_t kernel[2];
  int64_t stride[2];
  int64_t padding[2];
  int64_t dilation[2];
  int64_t input[2];
  int64_t output[2];
};

struct Norm {
  /// Each of a row's `groups` runs of `width` values is normalized by itself.
  int64_t groups;
  int64_t width;
  bool centres;
  const float* weight;
  const float* bias;
  float epsilon;
  Matrix input;
  Matrix output;
};

/// What a key's distance from a query adds to its score. A distance counts up to `radius` either way.
struct Distances {
  int64_t radius;
  /// By the key's position less the query's, plus `radius`.
  const float* bias;
  const int32_t* buckets;
  /// `[width][bucket]`. A query meets its bucket's key, and a key its bucket's query.
  Matrix bucket_keys;
  Matrix bucket_queries;
};

/// One head of one sequence: output = softmax(query * key^T * scale) * value.
struct Head {
  int64_t queries;
  int64_t keys;
  int64_t width;
  float scale;
  /// How many keys before and after itself a query sees.
  int64_t reach_before;
  int64_t reach_after;
  Matrix query;
  Matrix key;
  Matrix value;
  Matrix output;
  /// If set, a key whose row here is 0 scores `fill`.
  Matrix kept;
  float fill;
  const Quantizer* share_quantizer;
  /// If set, queries, keys and values are rounded by these three, and both products are in integers.
  const Quantizer* operand_quantizers;
  Distances distances;
  /// Its model has int8 layers, beside whose rounding that to 16 bits is nothing.
  bool may_round;
};

/// The pixels of a 2 x 2 pool.
constexpr int64_t kPoolRows = 4;

/// The part of a product that a kernel computes at once.
struct Tile {
  /// Threads share rows out in multiples of this.
  int64_t rows;
  /// The outputs that it makes in one pass over a row, and those in one of its vectors.
  int64_t outputs;
  int64_t lanes;
  /// Sparse only: the words of one block.
  int64_t block_words;
  /// If its dot product of bytes sums pairs in 16 bits: how large the sum of two weights may be. Else 0.
  int largest_pair;
};

struct WeightWords;
struct WeightLayout;

// Packers use the standard library, whose inline code must not be compiled for one instruction set. So they
// are in packers/, and a kernel names its own.
void pack_panels(const WeightWords& weight, const Tile& tile, WeightLayout& layout);
void pack_pairs(const WeightWords& weight, const Tile& tile, WeightLayout& layout);

/// One way to multiply by a layer's weight.
struct ProductKernel {
  Tile tile;
  void (*pack)(const WeightWords& weight, const Tile& tile, WeightLayout& layout);
  /// The floats of scratch that it needs.
  int64_t (*scratch)(int64_t words, int64_t strip_width);
  void (*multiply)(const Product& product, Range rows, Range strips, float* scratch);
};

struct AttentionKernel {
  /// The floats of scratch that it needs.
  int64_t (*scratch)(int64_t keys, int64_t width, int64_t buckets);
  void (*attend)(const Head& head, float* scratch);
};

struct Loops {
  const char* name;
  int64_t lanes;
  /// The inputs whose levels fill a word.
  int64_t group;
  ProductKernel dense;
  ProductKernel sparse;
  AttentionKernel attention;
  /// The lowest and highest value, widened to hold 0.
  Interval (*measure)(Matrix input, int64_t width, Range rows);
  /// Writes each row's levels, in whole words.
  void (*encode)(Matrix input, int64_t width, Range rows, Quantizer quantizer, uint8_t* to, int64_t stride);
  void (*map)(Matrix input, const Finish& finish, Range rows);
  /// Sums each channel by itself, with `[tap][channel]` weights; with none, takes the largest value.
  void (*slide)(Matrix input, const Window& window, Matrix weights, const Finish& finish, Range rows);
  void (*normalize)(const Norm& norm, Range rows);
};

extern const Loops baseline_loops;
extern const Loops avx2_loops;
extern const Loops avxvnni_loops;
extern const Loops vnni_loops;
extern const Loops dotprod_loops;
extern const Loops i8mm_loops;
extern const Loops relaxed_dot_loops;

}  // namespace sparsetorch::runtime
