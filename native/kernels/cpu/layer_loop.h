#pragma once

#include "kernels/cpu/panels.h"
#include "kernels/cpu/products.h"

// A pruned Linear in training: one chunk of its outputs, for one span of tokens.
namespace sparsetorch::SPARSETORCH_ISA {

inline void multiply(const Layer& layer, const Chunk& chunk, Span span, float* scratch) {
  float* sums = scratch;
  float* panel = sums + kMostChunkRows * kPanel;
  const int vectors = vectorsFor(span);
  for (int row = 0; row < chunk.rows; ++row) {
    fillRow(sums + row * kPanel, vectors, broadcast(layer.biases[chunk.firstRow + row]));
  }
  for (const Block* block = chunk.blocks; block < chunk.blocks + chunk.blockCount; ++block) {
    readPanel(layer.input, block->firstColumn, block->depth, span, panel);
    blockProduct(*block, chunk.rows, panel, sums, vectors);
  }
  for (int row = 0; row < chunk.rows; row += kFinishRows) {
    writePanel(layer.output, chunk.firstRow + row, lesser(kFinishRows, chunk.rows - row), span,
               sums + row * kPanel);
  }
}

}  // namespace sparsetorch::SPARSETORCH_ISA
