#pragma once

#include "kernels/cpu/activations.h"
#include "kernels/cpu/panels.h"
#include "kernels/cpu/products.h"

// Attention for a panel of queries. Scores are [keys][queries], so the softmax runs down whole vectors.
namespace sparsetorch::SPARSETORCH_ISA {

// sums = matrix x panel, for a matrix of any strides.
inline void stridedProduct(const float* matrix, int64_t rows, int64_t rowStride, int64_t depth, int64_t depthStride,
                           const float* panel, float* sums, int vectors) {
  for (int64_t row = 0; row < rows + kTileRows - 1; ++row) fillRow(sums + row * kPanel, vectors, Floats{});
  for (int64_t row = 0; row < rows; row += kTileRows) {
    const Tile tile{reinterpret_cast<const int32_t*>(matrix + row * rowStride), rowStride, depthStride, rows - row, depth};
    denseProduct<FloatWords>(tile, panel, sums + row * kPanel, vectors);
  }
}

// A query with no key to attend to gets zeros.
inline void softmaxOverKeys(const Head& head, float* scores, int vectors) {
  const int64_t keys = head.key.positions;
  Floats largest[kPanel / kLanes], total[kPanel / kLanes] = {};
  for (int v = 0; v < vectors; ++v) largest[v] = broadcast(-3e38f);
  const auto strip = [](int64_t at) { return (at & (kPanel - 1)) / kLanes; };
  mapPanel(scores, keys, vectors, [&, scale = head.scale, kept = head.kept](Floats x, int64_t key, int64_t at) {
    const Floats score = !kept || kept[key] ? x * scale : broadcast(head.fill);
    largest[strip(at)] = maximum(score, largest[strip(at)]);
    return score;
  });
  mapPanel(scores, keys, vectors, [&](Floats x, int64_t, int64_t at) {
    const Floats weight = exponential(x - largest[strip(at)]);
    total[strip(at)] += weight;
    return weight;
  });
  for (int v = 0; v < vectors; ++v) total[v] = 1 / maximum(broadcast(1), total[v]);
  mapPanel(scores, keys, vectors, [&](Floats x, int64_t, int64_t at) { return x * total[strip(at)]; });
}

// The scratch has room for the width and the keys, each with kTileRows to spare.
inline void attend(const Head& head, Span queries, float* scratch) {
  const View &key = head.key, &value = head.value;
  float *panel = scratch, *scores = panel + (head.width + kTileRows) * kPanel;
  const int vectors = vectorsFor(queries);
  readPanel(head.query, 0, head.width, queries, panel);
  stridedProduct(key.data, key.positions, key.positionStride, head.width, key.featureStride, panel, scores, vectors);
  softmaxOverKeys(head, scores, vectors);
  if (head.weightQuantizer) applyStep({StepKind::quantize, *head.weightQuantizer}, scores, key.positions, vectors, nullptr);
  stridedProduct(value.data, head.width, value.featureStride, key.positions, value.positionStride, scores, panel, vectors);
  writePanel(head.output, 0, head.width, queries, panel);
}

}  // namespace sparsetorch::SPARSETORCH_ISA
