#pragma once

#include "kernels/cpu/activations.h"
#include "kernels/cpu/dropout_loop.h"
#include "kernels/cpu/panels.h"
#include "kernels/cpu/products.h"

// Attention for a panel of queries. Scores are [keys][queries], so the softmax runs down whole vectors.
namespace sparsetorch::SPARSETORCH_ISA {

inline int64_t stripOf(int64_t at) { return (at & (kPanel - 1)) / kLanes; }

// Sums have kTileRows rows to spare.
inline void clearSums(float* sums, int64_t rows, int vectors) {
  for (int64_t row = 0; row < rows + kTileRows - 1; ++row) fillRow(sums + row * kPanel, vectors, Floats{});
}

struct Matrix {
  const float* data;
  int64_t rows, rowStride, depth, depthStride;
};

inline Matrix byToken(const View& view, int64_t width) {
  return {view.data, view.positions, view.positionStride, width, view.featureStride};
}
inline Matrix byFeature(const View& view, int64_t width) {
  return {view.data, width, view.featureStride, view.positions, view.positionStride};
}

inline void addProduct(const Matrix& matrix, const float* panel, float* sums, int vectors) {
  for (int64_t row = 0; row < matrix.rows; row += kTileRows) {
    const float* weights = matrix.data + row * matrix.rowStride;
    denseProduct({weights, matrix.rowStride, matrix.depthStride, matrix.rows - row, matrix.depth}, panel,
                 sums + row * kPanel, vectors);
  }
}

inline void setProduct(const Matrix& matrix, const float* panel, float* sums, int vectors) {
  clearSums(sums, matrix.rows, vectors);
  addProduct(matrix, panel, sums, vectors);
}

// A query with no key to attend to gets zeros.
inline void softmaxOverKeys(const Head& head, float* scores, int vectors) {
  const int64_t keys = head.key.positions;
  Floats largest[kPanel / kLanes], total[kPanel / kLanes] = {};
  for (int v = 0; v < vectors; ++v) largest[v] = broadcast(-3e38f);
  mapPanel(scores, keys, vectors,
           [&, scale = head.scale, kept = head.kept](Floats x, int64_t key, int64_t at) {
             const Floats score = !kept || kept[key] ? x * scale : broadcast(head.fill);
             largest[stripOf(at)] = maximum(score, largest[stripOf(at)]);
             return score;
           });
  mapPanel(scores, keys, vectors, [&](Floats x, int64_t, int64_t at) {
    const Floats weight = exponential(x - largest[stripOf(at)]);
    total[stripOf(at)] += weight;
    return weight;
  });
  for (int v = 0; v < vectors; ++v) total[v] = 1 / maximum(broadcast(1), total[v]);
  mapPanel(scores, keys, vectors, [&](Floats x, int64_t, int64_t at) { return x * total[stripOf(at)]; });
}

// Calls visit(at, factor) with dropout's factor for each vector of weights.
template <typename Visit>
inline void forEachDropFactor(const Head& head, Span queries, Visit visit) {
  using Positions = uint32_t __attribute__((vector_size(4 * kLanes)));
  const Dropping dropping = *head.dropping;
  const int64_t keys = head.key.positions;
  for (int column = 0; column < queries.count; column += kLanes) {
    Positions position;
    for (int lane = 0; lane < kLanes; ++lane)
      position[lane] = head.firstWeight + (queries.first + column + lane) * keys;
    for (int64_t key = 0; key < keys; ++key, position += 1)
      visit(key * kPanel + column, Floats(Ints(broadcast(dropping.factor)) & ~isDropped(position, dropping)));
  }
}

inline void findWeights(const Head& head, Span queries, float* panel, float* weights) {
  readPanel(head.query, 0, head.width, queries, panel);
  setProduct(byToken(head.key, head.width), panel, weights, vectorsFor(queries));
  softmaxOverKeys(head, weights, vectorsFor(queries));
}

inline void attend(const Head& head, Span queries, float* scratch) {
  float *panel = scratch, *weights = panel + (head.width + kTileRows) * kPanel;
  const int vectors = vectorsFor(queries);
  findWeights(head, queries, panel, weights);
  if (head.dropping)
    forEachDropFactor(head, queries, [=](int64_t at, Floats factor) {
      store(weights + at, load<Floats>(weights + at) * factor);
    });
  if (head.weightQuantizer) {
    const Quantizer quantizer = *head.weightQuantizer;
    mapPanel(weights, head.key.positions, vectors,
             [=, inverse = 1 / quantizer.scale](Floats x, int64_t, int64_t) {
               return fakeQuantized(x, inverse, quantizer);
             });
  }
  setProduct(byFeature(head.value, head.width), weights, panel, vectors);
  writePanel(head.output, 0, head.width, queries, panel);
}

// The same memory with tokens for features, so that a panel's lanes run along the width.
inline View turned(const View& view, int64_t width) {
  return {view.data, 0, view.positionStride, view.featureStride, width};
}

inline void attendBackward(const Head& head, const HeadGradients& gradients, float* scratch) {
  const int64_t keys = head.key.positions, width = head.width, room = (keys + kTileRows) * kPanel;
  float *weights = scratch, *dropped = weights + room, *slopes = dropped + room, *keySums = slopes + room,
        *valueSums = keySums + room, *panel = valueSums + room;
  const Span across{0, static_cast<int>(width)};
  clearSums(keySums, keys, vectorsFor(across));
  clearSums(valueSums, keys, vectorsFor(across));

  for (int64_t first = 0; first < head.query.positions; first += kPanel) {
    const Span queries{first, static_cast<int>(lesser(kPanel, head.query.positions - first))};
    const int vectors = vectorsFor(queries);
    findWeights(head, queries, panel, weights);
    readPanel(head.output, 0, width, queries, panel);
    setProduct(byToken(head.value, width), panel, slopes, vectors);

    // A score's slope is weight * (its weight's slope - the weighted mean of those slopes).
    Floats mean[kPanel / kLanes] = {};
    forEachDropFactor(head, queries, [&](int64_t at, Floats factor) {
      const Floats kept = load<Floats>(weights + at) * factor, weighted = kept * load<Floats>(slopes + at);
      mean[stripOf(at)] += weighted;
      store(dropped + at, kept);
      store(slopes + at, weighted);
    });
    mapPanel(slopes, keys, vectors, [&, scale = head.scale](Floats weighted, int64_t, int64_t at) {
      return (weighted - load<Floats>(weights + at) * mean[stripOf(at)]) * scale;
    });

    setProduct(byFeature(head.key, width), slopes, panel, vectors);
    writePanel(gradients.query, 0, width, queries, panel);
    readPanel(turned(head.query, width), first, queries.count, across, panel);
    addProduct({slopes, keys, kPanel, queries.count, 1}, panel, keySums, vectorsFor(across));
    readPanel(turned(head.output, width), first, queries.count, across, panel);
    addProduct({dropped, keys, kPanel, queries.count, 1}, panel, valueSums, vectorsFor(across));
  }
  writePanel(turned(gradients.key, width), 0, keys, across, keySums);
  writePanel(turned(gradients.value, width), 0, keys, across, valueSums);
}

}  // namespace sparsetorch::SPARSETORCH_ISA
