// Sparse products. A span of rows is turned on its side, so that one weight meets whole vectors of rows,
// and a zero weight is simply not listed. The sums are turned back as they are finished.
#pragma once

#include "runtime/loops/finish.h"

namespace sparsetorch::runtime {
namespace {

/// The vectors of rows that one weight meets at a time.
constexpr int64_t kSpanVectors = 4;
constexpr int64_t kSpan = kSpanVectors * kLanes;
/// So many words of a span stay in the first-level cache, and a byte can number them.
constexpr int64_t kBlockWords = kLanes == 16 ? 96 : 192;

/// turned[word][row], for `rows`. The last row pads the last vector.
void turn_rows(const Source& source, Range rows, float* turned) {
  for (int64_t first = rows.begin; first < rows.end; first += kLanes) {
    int64_t offsets[kLanes];
    for (int row = 0; row < kLanes; row++)
      offsets[row] = source.row_offsets[smaller(first + row, rows.end - 1)];
    for (int64_t segment = 0; segment < source.segments; segment++) {
      const uint8_t* from = source.data + source.segment_offsets[segment];
      float* to = turned + segment * source.segment_words * kSpan + (first - rows.begin);
      // The next segment overwrites what this one writes past its end.
      for (int64_t word = 0; word < source.segment_words; word += kLanes) {
        Floats square[kLanes];
#pragma GCC unroll 16
        for (int row = 0; row < kLanes; row++) square[row] = load<Floats>(from + offsets[row] + 4 * word);
        transpose(square);
#pragma GCC unroll 16
        for (int at = 0; at < kLanes; at++) store(to + (word + at) * kSpan, square[at]);
      }
    }
  }
}

/// sums[output][row] gains the block's products; or, with `Starts`, becomes them.
template <typename Vector, int Vectors, bool Starts>
__attribute__((noinline)) void sparse_block(const SparseBlock& block, const float* turned, float* sums) {
  const int32_t* weight = block.weights;
  const uint8_t* word = block.words;
  const SparsePair* const last = block.pairs + block.pair_count;
  for (const SparsePair* pair = block.pairs; pair < last; pair++) {
    Vector own[2][Vectors] = {};
    __builtin_prefetch(weight + 256);
    for (const uint8_t* end = word + 2 * pair->entries; word < end; word += 2, weight += 2) {
#pragma GCC unroll 2
      for (int side = 0; side < 2; side++) {
        const float* inputs = turned + word[side] * kSpan;
        // A plain pointer, since loads with an index cost more.
        asm("" : "+r"(inputs));
        const auto factor = spread<Vector>(weight + side);
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; v++)
          add_product(own[side][v], load<Vector>(inputs + v * kLanes), factor);
      }
    }
    // Added last, so that nothing waits for the second-level cache.
#pragma GCC unroll 2
    for (int side = 0; side < 2; side++) {
      float* out = sums + pair->outputs[side] * kSpan;
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; v++) {
        store(out + v * kLanes, Starts ? own[side][v] : own[side][v] + load<Vector>(out + v * kLanes));
      }
    }
  }
}

void finish_turned(const Finish& finish, Range rows, Range columns, const float* sums) {
  alignas(64) float tile[kLanes * kPanelWidth];
  for (int64_t first = rows.begin; first < rows.end; first += kLanes) {
    for (int64_t column = columns.begin; column < columns.end; column += kPanelWidth) {
      for (int64_t v = 0; v < vectors_from(column, columns.end); v++) {
        const float* from = sums + (column - columns.begin + v * kLanes) * kSpan + (first - rows.begin);
        Floats square[kLanes];
#pragma GCC unroll 16
        for (int output = 0; output < kLanes; output++) square[output] = load<Floats>(from + output * kSpan);
        transpose(square);
#pragma GCC unroll 16
        for (int row = 0; row < kLanes; row++) store(tile + row * kPanelWidth + v * kLanes, square[row]);
      }
      finish_panel(finish, {first, smaller(first + kLanes, rows.end)}, column, {tile, kPanelWidth});
    }
  }
}

template <typename Vector>
void multiply_sparse(const Product& product, Range rows, Range strips, float* scratch) {
  const int64_t words = product.source.segments * product.source.segment_words;
  const int64_t block_count = divide_up(words, kBlockWords);
  float* turned = scratch;
  float* sums = scratch + (words + kLanes) * kSpan;
  const int64_t vectors = divide_up(rows.end - rows.begin, kLanes);
  const int64_t spans = divide_up(vectors, kSpanVectors);
  for (int64_t index = 0; index < spans; index++) {
    const Range span{rows.begin + vectors * index / spans * kLanes,
                     smaller(rows.end, rows.begin + vectors * (index + 1) / spans * kLanes)};
    turn_rows(product.source, span, turned);
    for (int64_t strip = strips.begin; strip < strips.end; strip++) {
      const SparseBlock* blocks = product.blocks + strip * block_count;
      with_constant<kSpanVectors>(divide_up(span.end - span.begin, kLanes), [&](auto own_vectors) {
        sparse_block<Vector, own_vectors(), true>(blocks[0], turned, sums);
        for (int64_t block = 1; block < block_count; block++) {
          sparse_block<Vector, own_vectors(), false>(blocks[block], turned + block * kBlockWords * kSpan,
                                                     sums);
        }
      });
      const int64_t column = strip * product.strip_width;
      finish_turned(product.finish, span,
                    {column, smaller(column + product.strip_width, product.finish.width)}, sums);
    }
  }
}

int64_t sparse_scratch(int64_t words, int64_t strip_width) {
  return (words + strip_width + 2 * kPadding) * kSpanVectors * kPadding;
}

constexpr ProductKernel kSparseKernel{
    .tile = {.rows = kLanes,
             .outputs = kPanelWidth,
             .lanes = kLanes,
             .block_words = kBlockWords,
             .largest_pair = kLargestPair},
    .pack = pack_pairs,
    .scratch = sparse_scratch,
    .multiply = [](const Product& product, Range rows, Range strips, float* scratch) {
      const auto multiply = product.finish.quantizers ? multiply_sparse<Ints> : multiply_sparse<Floats>;
      multiply(product, rows, strips, scratch);
    }};

}  // namespace
}  // namespace sparsetorch::runtime
