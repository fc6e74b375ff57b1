// Dense products, a tile of a few rows and one panel of outputs at a time, with the sums in registers.
#pragma once

#include "runtime/loops/finish.h"

#if defined(__ARM_FEATURE_MATMUL_INT8)
#include "runtime/loops/matrix_tile.h"
#endif

namespace sparsetorch::runtime {
namespace {

/// The first four tiles of a panel each fetch a quarter of the next one from memory.
constexpr int64_t kFetchingTiles = 4;

/// Adds the products of the weights that the packer took out of a panel's pairs.
template <int Rows, int Vectors>
ALWAYS_INLINE void add_overflow(const Product& product, int64_t first_row, int64_t column,
                                Ints (&sums)[Rows][Vectors]) {
  const Source& source = product.source;
  const Overflow overflow = product.overflow;
  const int32_t* starts = overflow.starts + column / kLanes;
  const auto segment_words = uint32_t(source.segment_words);
  const uint8_t* rows[Rows];
  for (int row = 0; row < Rows; row++) rows[row] = source.data + source.row_offsets[first_row + row];
#pragma GCC unroll 4
  for (int v = 0; v < Vectors; v++) {
    for (int32_t entry = starts[v]; entry < starts[v + 1]; entry++) {
      const auto word = uint32_t(overflow.words[entry]);
      const ptrdiff_t at = word < segment_words
                               ? 4 * word
                               : source.segment_offsets[word / segment_words] + 4 * (word % segment_words);
      const auto weights = load<Ints>(overflow.weights + entry * kLanes);
#pragma GCC unroll 8
      for (int row = 0; row < Rows; row++) add_product(sums[row][v], spread<Ints>(rows[row] + at), weights);
    }
  }
}

template <typename Vector, int Rows, int Vectors>
__attribute__((noinline)) void dense_tile(const Product& product, int64_t first_row, int64_t column,
                                          const uint8_t* weights, const uint8_t* upcoming, float* tile) {
  const Source& source = product.source;
#if defined(__ARM_FEATURE_MATMUL_INT8)
  if constexpr (std::is_same_v<Vector, Ints> && Rows > 1) {
    return matrix_tile<Rows, Vectors>(source, first_row, weights, tile);
  }
#endif
  constexpr int64_t kVectorBytes = kLanes * kWeightBytes<Vector>;
  constexpr int64_t kWordBytes = Vectors * kVectorBytes;
  const ptrdiff_t bytes = 4 * source.segment_words;
  Vector sums[Rows][Vectors] = {};
  int64_t segment = 0;
  do {
    const uint8_t* rows[Rows];
    for (int row = 0; row < Rows; row++) {
      rows[row] = source.data + source.row_offsets[first_row + row] + source.segment_offsets[segment];
    }
    ptrdiff_t at = 0;
    do {
      Vector columns[Vectors];
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; v++) columns[v] = load_weights<Vector>(weights + v * kVectorBytes);
      weights += kWordBytes;
      fetch_ahead(upcoming);
      upcoming += kWordBytes / kFetchingTiles;
#pragma GCC unroll 6
      for (int row = 0; row < Rows; row++) {
        const auto word = spread<Vector>(rows[row] + at);
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; v++) add_product(sums[row][v], word, columns[v]);
      }
      at += 4;
    } while (at < bytes);
  } while (++segment < source.segments);
  if constexpr (kSumsPairs && std::is_same_v<Vector, Ints>) add_overflow(product, first_row, column, sums);
#pragma GCC unroll 6
  for (int row = 0; row < Rows; row++) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) store(tile + row * kPanelWidth + v * kLanes, sums[row][v]);
  }
}

template <typename Vector, int Vectors>
void dense_panel(const Product& product, Range rows, int64_t column, const uint8_t* panel,
                 int64_t next_bytes) {
  alignas(64) float sums[kTileRows * kPanelWidth];
  const int64_t count = rows.end - rows.begin;
  const int64_t tiles = divide_up(count, kTileRows);
  // Tiles of nearly equal height, since one of a row or two would waste the pipelines.
  const int64_t least_height = count / tiles;
  const int64_t taller_tiles = count % tiles;
  int64_t row = rows.begin;
  for (int64_t tile = 0; tile < tiles; tile++) {
    const int64_t height = least_height + (tile < taller_tiles);
    const uint8_t* upcoming =
        tile < kFetchingTiles ? panel + next_bytes + tile * (next_bytes / kFetchingTiles) : panel;
    with_constant<kTileRows>(height, [&](auto constant) {
      dense_tile<Vector, constant(), Vectors>(product, row, column, panel, upcoming, sums);
    });
    finish_rows<Vectors>(product.finish, {row, row + height}, column, {sums, kPanelWidth});
    row += height;
  }
}

/// The sums of a few results' pixels, of which only each result's largest leaves the registers.
template <typename Vector, int Results, int Vectors>
__attribute__((noinline)) void pooled_tile(const Product& product, int64_t first_result, int64_t column,
                                           const uint8_t* weights, float* tile) {
  constexpr int64_t kVectorBytes = kLanes * kWeightBytes<Vector>;
  constexpr int kRows = Results * kPoolRows;
  const Source& source = product.source;
  const int64_t* offsets = source.row_offsets + first_result * kPoolRows;
  Vector sums[kRows][Vectors] = {};
  int64_t segment = 0;
  do {
    const uint8_t* words = source.data + source.segment_offsets[segment];
    const uint8_t* end = words + 4 * source.segment_words;
    do {
      Vector columns[Vectors];
#pragma GCC unroll 4
      for (int v = 0; v < Vectors; v++) columns[v] = load_weights<Vector>(weights + v * kVectorBytes);
      weights += Vectors * kVectorBytes;
#pragma GCC unroll 8
      for (int row = 0; row < kRows; row++) {
        const auto word = spread<Vector>(words + offsets[row]);
#pragma GCC unroll 4
        for (int v = 0; v < Vectors; v++) add_product(sums[row][v], word, columns[v]);
      }
      words += 4;
    } while (words < end);
  } while (++segment < source.segments);
  if constexpr (kSumsPairs && std::is_same_v<Vector, Ints>)
    add_overflow(product, first_result * kPoolRows, column, sums);
#pragma GCC unroll 2
  for (int result = 0; result < Results; result++) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) {
      Vector largest = sums[result * kPoolRows][v];
#pragma GCC unroll 4
      for (int pixel = 1; pixel < kPoolRows; pixel++) {
        const Vector value = sums[result * kPoolRows + pixel][v];
        largest = value != value ? value : larger(value, largest);
      }
      store(tile + result * kPanelWidth + v * kLanes, largest);
    }
  }
}

/// Pooling the sums leaves a quarter of the rows to finish and to store.
template <typename Vector, int Vectors>
void pooled_panel(const Product& product, Range rows, int64_t column, const uint8_t* panel) {
  constexpr int64_t kResultsAtOnce = 28;
  // Eight sums keep the pipelines full.
  constexpr int kResultsInTile = Vectors == 1 ? 2 : 1;
  alignas(64) float sums[kResultsAtOnce * kPanelWidth];
  for (int64_t row = rows.begin; row < rows.end; row += kResultsAtOnce) {
    const int64_t results = smaller(kResultsAtOnce, rows.end - row);
    for (int64_t first = 0; first < results; first += kResultsInTile) {
      with_constant<kResultsInTile>(smaller<int64_t>(kResultsInTile, results - first), [&](auto count) {
        pooled_tile<Vector, count(), Vectors>(product, row + first, column, panel,
                                              sums + first * kPanelWidth);
      });
    }
    finish_rows<Vectors>(product.finish, {row, row + results}, column, {sums, kPanelWidth});
  }
}

template <typename Vector>
void multiply_dense(const Product& product, Range rows, Range panels) {
  const int64_t words = product.source.segments * product.source.segment_words;
  const int64_t panel_bytes = words * kPanelWidth * kWeightBytes<Vector>;
  for (int64_t index = panels.begin; index < panels.end; index++) {
    const int64_t column = index * kPanelWidth;
    with_constant<kPanelVectors>(vectors_from(column, product.finish.width), [&](auto vectors) {
      const uint8_t* panel = product.dense + index * panel_bytes;
      if (product.is_pooled) return pooled_panel<Vector, vectors()>(product, rows, column, panel);
      const bool is_next_whole = index + 1 < panels.end && column + 2 * kPanelWidth <= product.finish.width;
      dense_panel<Vector, vectors()>(product, rows, column, panel, is_next_whole ? panel_bytes : 0);
    });
  }
}

constexpr ProductKernel kDenseKernel{
    .tile = {.rows = kTileRows, .outputs = kPanelWidth, .lanes = kLanes, .largest_pair = kLargestPair},
    .pack = pack_panels,
    .scratch = [](int64_t, int64_t) -> int64_t { return 0; },
    .multiply =
        [](const Product& product, Range rows, Range panels, float*) {
          (product.finish.quantizers ? multiply_dense<Ints> : multiply_dense<Floats>)(product, rows, panels);
        }};

}  // namespace
}  // namespace sparsetorch::runtime
