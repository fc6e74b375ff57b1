#pragma once

#include "kernels/cpu/layers.h"
#include "kernels/cpu/simd.h"

// sums[row][token] += weights[row][column] * panel[column][token], sparse or dense.
namespace sparsetorch::SPARSETORCH_ISA {

template <int kVectors>
void sparseStrip(const Block& block, const float* panel, float* sums, int vectors) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return sparseStrip<kVectors - 1>(block, panel, sums, vectors);
  }
  const float* weight = block.weights;
  const uint8_t* column = block.columns;
  for (const SparseRow *row = block.rows, *last = row + block.rowCount; row < last; ++row) {
    Floats sum[kVectors] = {};
    const uint8_t* end = column + row->entries;
    float* out = sums + row->row * kPanel;
    __builtin_prefetch(weight + 256);
    do {
      const float* x = panel + size_t{*column} * kPanel;
      // A plain pointer, since loads with an index cost more.
      asm("" : "+r"(x));
      const Floats factor = broadcast(*weight++);
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sum[v] = multiplyAdd(load<Floats>(x + v * kLanes), factor, sum[v]);
    } while (++column < end);
    // Added last, so that nothing waits for the second-level cache.
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) store(out + v * kLanes, sum[v] + load<Floats>(out + v * kLanes));
  }
}

inline void sparseProduct(const Block& block, const float* panel, float* sums, int vectors) {
  constexpr int kStrip = kPanel / kLanes < 8 ? kPanel / kLanes : 8;
  for (int v = 0; v < vectors; v += kStrip)
    sparseStrip<kStrip>(block, panel + v * kLanes, sums + v * kLanes, vectors - v);
}

// Up to kTileRows rows of weights. The sums have room for all kTileRows.
struct Tile {
  const float* weights;
  int64_t rowStride;
  int64_t depthStride;
  int64_t rows;
  int64_t depth;
};

template <int kVectors>
inline void denseStrip(const Tile& tile, const float* x, float* sums, int vectors) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return denseStrip<kVectors - 1>(tile, x, sums, vectors);
  }
  Floats sum[kTileRows][kVectors] = {};
  const float* rows[kTileRows];
  for (int r = 0; r < kTileRows; ++r) rows[r] = tile.weights + (r < tile.rows ? r : 0) * tile.rowStride;
#pragma GCC unroll 2
  for (int64_t k = 0; k < tile.depth; ++k, x += kPanel) {
#pragma GCC unroll 6
    for (int r = 0; r < kTileRows; ++r) {
      const Floats factor = broadcast(rows[r][k * tile.depthStride]);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v)
        sum[r][v] = multiplyAdd(load<Floats>(x + v * kLanes), factor, sum[r][v]);
    }
  }
#pragma GCC unroll 6
  for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      float* out = sums + r * kPanel + v * kLanes;
      store(out, sum[r][v] + load<Floats>(out));
    }
  }
}

__attribute__((always_inline, flatten)) inline void denseProduct(const Tile& tile, const float* panel,
                                                                 float* sums, int vectors) {
  constexpr int kStrip = kLanes == 16 ? 4 : 2;
  for (int v = 0; v < vectors; v += kStrip)
    denseStrip<kStrip>(tile, panel + v * kLanes, sums + v * kLanes, vectors - v);
}

inline void blockProduct(const Block& block, int rows, const float* panel, float* sums, int vectors) {
  if (block.rows) return sparseProduct(block, panel, sums, vectors);
  for (int row = 0; row < rows; row += kTileRows) {
    const Tile tile{block.weights + row * block.depth, 1, kTileRows, kTileRows, block.depth};
    denseProduct(tile, panel, sums + row * kPanel, vectors);
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
