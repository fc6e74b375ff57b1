#pragma once

#include "kernels/cpu/layers.h"
#include "kernels/cpu/simd.h"

// sums[row][token] += weights[row][word] . panel[word][token], sparse or dense, in floats or integers.
namespace sparsetorch::SPARSETORCH_ISA {

struct FloatWords {
  using Vector = Floats;
  static Floats add(Floats sum, Floats x, Floats weight) { return multiplyAdd(x, weight, sum); }
  static Floats spread(const int32_t* word) { return broadcast(load<float>(word)); }
};

// Without VNNI, x86's byte product saturates, so codes are widened to 16 bits, which is exact.
#if defined(__AVX2__) && !defined(__AVX512VNNI__)
constexpr int kCodesPerWord = 2;
#else
constexpr int kCodesPerWord = 4;
#endif

struct CodeWords {
  using Vector = Ints;
  static Ints spread(const int32_t* word) { return *word - Ints{}; }

  static Ints add(Ints sum, Ints x, Ints weight) {
#if defined(__AVX512VNNI__)
    return Ints(_mm512_dpbusd_epi32(__m512i(sum), __m512i(x), __m512i(weight)));
#elif defined(__AVX512F__)
    return sum + Ints(_mm512_madd_epi16(__m512i(x), __m512i(weight)));
#elif defined(__AVX2__)
    sum += Ints(_mm256_madd_epi16(__m256i(x), __m256i(weight)));
    // Keeps the compiler from regrouping the sums, which spills them.
    asm("" : "+x"(sum));
    return sum;
#else
    using Shorts = int16_t __attribute__((vector_size(16)));
    const Ints even = Ints((Shorts(x) & 255) * (Shorts(weight) << 8 >> 8));
    const Ints odd = Ints((Shorts(x) >> 8 & 255) * (Shorts(weight) >> 8));
    return sum + (even << 16 >> 16) + (even >> 16) + (odd << 16 >> 16) + (odd >> 16);
#endif
  }
};

// Rows of a panel's width that will be needed soon. They are too far apart for the processor to foresee.
struct Lookahead {
  const float* row = nullptr;
  int64_t stride = 0;
  int rows = 0;

  void fetchRow() {
    if (rows <= 0) return;
    for (int at = 0; at < kPanel; at += 16) __builtin_prefetch(row + at, 0, 2);
    row += stride;
    --rows;
  }
};

template <typename Words, int kVectors>
void sparseStrip(const Block& block, const float* panel, float* sums, int vectors, Lookahead ahead) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return sparseStrip<Words, kVectors - 1>(block, panel, sums, vectors, ahead);
  }
  using Vector = typename Words::Vector;
  const int32_t* weight = block.weights;
  const uint8_t* column = block.columns;
  for (const SparseRow *row = block.rows, *last = row + block.rowCount; row < last; ++row) {
    Vector sum[kVectors] = {};
    const uint8_t* end = column + row->entries;
    float* out = sums + row->row * kPanel;
    ahead.fetchRow();
    __builtin_prefetch(weight + 256);
    do {
      const float* x = panel + size_t{*column} * kPanel;
      // A plain pointer, since loads with an index cost more.
      asm("" : "+r"(x));
      const Vector factor = Words::spread(weight++);
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) sum[v] = Words::add(sum[v], load<Vector>(x + v * kLanes), factor);
    } while (++column < end);
    // Added last, so that nothing waits for the second-level cache.
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) store(out + v * kLanes, sum[v] + load<Vector>(out + v * kLanes));
  }
}

template <typename Words>
void sparseProduct(const Block& block, const float* panel, float* sums, int vectors, Lookahead ahead) {
  constexpr int kStrip = kPanel / kLanes < 8 ? kPanel / kLanes : 8;
  for (int v = 0; v < vectors; v += kStrip)
    sparseStrip<Words, kStrip>(block, panel + v * kLanes, sums + v * kLanes, vectors - v, ahead);
}

// Up to kTileRows rows of weights. The sums have room for all kTileRows.
struct Tile {
  const int32_t* weights;
  int64_t rowStride;
  int64_t depthStride;
  int64_t rows;
  int64_t depth;
};

template <typename Words, int kVectors>
inline void denseStrip(const Tile& tile, const float* x, float* sums, int vectors) {
  if constexpr (kVectors > 1) {
    if (vectors < kVectors) return denseStrip<Words, kVectors - 1>(tile, x, sums, vectors);
  }
  using Vector = typename Words::Vector;
  Vector sum[kTileRows][kVectors] = {};
  const int32_t* rows[kTileRows];
  for (int r = 0; r < kTileRows; ++r) rows[r] = tile.weights + (r < tile.rows ? r : 0) * tile.rowStride;
#pragma GCC unroll 2
  for (int64_t k = 0; k < tile.depth; ++k, x += kPanel) {
#pragma GCC unroll 6
    for (int r = 0; r < kTileRows; ++r) {
      const Vector factor = Words::spread(rows[r] + k * tile.depthStride);
#pragma GCC unroll 4
      for (int v = 0; v < kVectors; ++v)
        sum[r][v] = Words::add(sum[r][v], load<Vector>(x + v * kLanes), factor);
    }
  }
#pragma GCC unroll 6
  for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 4
    for (int v = 0; v < kVectors; ++v) {
      float* out = sums + r * kPanel + v * kLanes;
      store(out, sum[r][v] + load<Vector>(out));
    }
  }
}

template <typename Words>
__attribute__((always_inline, flatten)) inline void denseProduct(const Tile& tile, const float* panel,
                                                                 float* sums, int vectors) {
  constexpr int kStrip = kLanes == 16 ? 4 : 2;
  for (int v = 0; v < vectors; v += kStrip)
    denseStrip<Words, kStrip>(tile, panel + v * kLanes, sums + v * kLanes, vectors - v);
}

// For a few tokens, vectors run down a tile's rows instead, and their last lanes go to waste.
template <typename Words>
void narrowProduct(const Tile& tile, const float* panel, float* sums, int tokens) {
  using Vector = typename Words::Vector;
  for (int token = 0; token < tokens; ++token) {
    const auto* x = reinterpret_cast<const int32_t*>(panel + token);
    const auto add = [&](Vector sum, int64_t k) {
      return Words::add(sum, Words::spread(x + k * kPanel), load<Vector>(tile.weights + k * kTileRows));
    };
    Vector parts[4] = {};
    int64_t k = 0;
    for (; k + 4 <= tile.depth; k += 4) {
      __builtin_prefetch(tile.weights + k * kTileRows + 512);
      __builtin_prefetch(tile.weights + k * kTileRows + 528);
      for (int part = 0; part < 4; ++part) parts[part] = add(parts[part], k + part);
    }
    for (; k < tile.depth; ++k) parts[0] = add(parts[0], k);
    const Vector total = (parts[0] + parts[1]) + (parts[2] + parts[3]);
    for (int r = 0; r < kTileRows; ++r) {
      float* out = sums + r * kPanel + token;
      store(out, total[r] + load<decltype(total[0] + 0)>(out));
    }
  }
}

template <typename Words>
void blockProduct(const Block& block, int rows, const float* panel, float* sums, int tokens,
                  Lookahead ahead) {
  const int vectors = (tokens + kLanes - 1) / kLanes;
  if (block.rows) return sparseProduct<Words>(block, panel, sums, vectors, ahead);
  for (int row = 0; row < rows; row += kTileRows) {
    const Tile tile{block.weights + row * block.depth, 1, kTileRows, kTileRows, block.depth};
    if (kLanes >= kTileRows && tokens <= 2) {
      narrowProduct<Words>(tile, panel, sums + row * kPanel, tokens);
      continue;
    }
    for (int r = 0; r < kTileRows; ++r) ahead.fetchRow();
    denseProduct<Words>(tile, panel, sums + row * kPanel, vectors);
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
