#pragma once

#include "kernels/cpu/activations.h"
#include "kernels/cpu/panels.h"
#include "kernels/cpu/products.h"

// A Linear or a convolution, from its input through the product to all that was fused after it.
namespace sparsetorch::SPARSETORCH_ISA {

// Quantizes up to kCodesPerWord rows into one row of words. It writes whole vectors.
inline bool encode(const float* rows, int64_t stride, int64_t rowsLeft, int64_t count, Quantizer quantizer,
                   void* words) {
  const float inverse = 1 / quantizer.scale;
  const Ints zero = Ints(broadcast(quantizer.low + kRounder));
  Ints nans{};
  for (int64_t i = 0; i < count; i += kLanes) {
    Ints word{};
#pragma GCC unroll 4
    for (int code = 0; code < kCodesPerWord; ++code) {
      const Floats x = loadUpTo(rows + (code < rowsLeft ? code : 0) * stride + i, count - i, 0);
      nans |= x != x;
      word |= (Ints(roundedLevel(x, inverse, quantizer)) - zero) << (code * 32 / kCodesPerWord);
    }
    store(static_cast<float*>(words) + i, word);
  }
  return laneBits(nans) == 0;
}

inline bool stage(const Layer& layer, int64_t image, int64_t word, int32_t* scratch) {
  const Staging staging = *layer.staging;
  const View& input = layer.input;
  const int64_t feature = layer.quantizer ? word * kCodesPerWord : word;
  const float* source = input.data + image * input.imageStride + feature * input.featureStride;
  uint32_t padding = 0;
  bool ok = true;
  if (layer.quantizer) {
    ok = encode(source, input.featureStride, layer.features - feature, input.positions, *layer.quantizer,
                scratch);
    source = reinterpret_cast<const float*>(scratch);
    padding = static_cast<uint32_t>(-layer.quantizer->low) * (kCodesPerWord == 2 ? 0x10001u : 0x1010101u);
  }
  int32_t* plane = staging.words + image * staging.imageStride + word * staging.planeStride;
  for (int64_t i = 0; i < staging.planeStride; ++i) plane[i] = padding;
  for (int64_t x = 0; x < lesser(staging.strideX, staging.width); ++x) {
    const int64_t padded = x + staging.padLeft, count = (staging.width - x - 1) / staging.strideX + 1;
    int32_t* to = plane + staging.padTop * staging.rowStride +
                  padded % staging.strideX * staging.phaseStride + padded / staging.strideX;
    for (int64_t y = 0; y < staging.height; ++y, to += staging.rowStride) {
      const float* from = source + y * staging.width + x;
      if (staging.strideX == 1) {
        copyWords(to, from, count);
      } else {
        for (int64_t i = 0; i < count; ++i) to[i] = load<int32_t>(from + i * staging.strideX);
      }
    }
  }
  return ok;
}

// Where each vector of a panel's row comes from, in a staged plane. Later ones overwrite the excess of
// earlier ones.
struct Pieces {
  int count = 0;
  int columns[kPanel];
  int64_t offsets[kPanel];

  void find(const Staging& staging, Span span) {
    for (int column = 0; column < span.count; ++count) {
      const int64_t x = (span.first + column) % staging.outputWidth,
                    row = (span.first + column) / staging.outputWidth;
      columns[count] = column;
      offsets[count] = row / staging.outputHeight * staging.imageStride +
                       row % staging.outputHeight * staging.strideY * staging.rowStride + x;
      column += lesser(kLanes, staging.outputWidth - x);
    }
  }
};

inline void readTaps(const Staging& staging, const Pieces& pieces, const Block& block, float* panel) {
  const int32_t* plane = staging.words + block.firstWord / staging.taps * staging.planeStride;
  const int count = pieces.count;
  for (int row = 0, tap = block.firstWord % staging.taps; row < block.depth; ++row, panel += kPanel) {
    const int32_t* from = plane + staging.tapOffsets[tap];
#pragma GCC unroll 4
    for (int i = 0; i < count; ++i) store(panel + pieces.columns[i], load<Ints>(from + pieces.offsets[i]));
    if (++tap == staging.taps) tap = 0, plane += staging.planeStride;
  }
}

inline bool readCodes(const Layer& layer, const Block& block, Span span, float* floats, float* panel) {
  const int64_t end = lesser(layer.features, (block.firstWord + block.depth) * kCodesPerWord);
  bool ok = true;
  for (int64_t feature = block.firstWord * kCodesPerWord; feature < end; feature += kFinishRows) {
    const int features = lesser(kFinishRows, end - feature);
    readPanel(layer.input, feature, features, span, floats);
    for (int f = 0; f < features; f += kCodesPerWord, panel += kPanel)
      ok &= encode(floats + f * kPanel, kPanel, features - f, vectorsFor(span) * kLanes, *layer.quantizer,
                   panel);
  }
  return ok;
}

inline Lookahead lookahead(const View& view, int64_t feature, int64_t features, Span span) {
  if (!view.data || view.positionStride != 1 || view.positions < kLanes) return {};
  const int64_t start = span.first / view.positions * view.imageStride + span.first % view.positions;
  return {view.data + start + feature * view.featureStride, view.featureStride, static_cast<int>(features)};
}

// While a block is multiplied: the next one's input, or at last what the chunk's finish touches.
inline Lookahead neededAfter(const Layer& layer, const Chunk& chunk, const Block* block, Span span) {
  const Block* next = block + 1;
  if (next == chunk.blocks + chunk.blockCount)
    return lookahead(layer.output, chunk.firstRow, chunk.rows, span);
  const int codes = layer.quantizer ? kCodesPerWord : 1;
  return layer.staging ? Lookahead{}
                       : lookahead(layer.input, next->firstWord * codes, next->depth * codes, span);
}

inline void finish(const Layer& layer, int64_t firstRow, int rows, Span span, float* sums, float* residual) {
  const int vectors = vectorsFor(span);
  if (layer.quantizer) {
    for (int row = 0; row < rows; ++row) {
      const Floats scale = broadcast(layer.scales[firstRow + row]),
                   bias = broadcast(layer.biases[firstRow + row]);
      mapPanel(sums + row * kPanel, 1, vectors, [=](Floats sum, int64_t, int64_t) {
        return multiplyAdd(__builtin_convertvector(Ints(sum), Floats), scale, bias);
      });
    }
  }
  if (layer.residual.data) readPanel(layer.residual, firstRow, rows, span, residual);
  for (Lookahead ahead = lookahead(layer.residual, firstRow + rows, rows, span); ahead.rows > 0;)
    ahead.fetchRow();
  for (int i = 0; i < layer.stepCount; ++i) applyStep(layer.steps[i], sums, rows, vectors, residual);
  writePanel(layer.output, firstRow, rows, span, sums);
}

inline bool multiply(const Layer& layer, const Chunk& chunk, Span span, float* scratch) {
  float *sums = scratch, *spare = sums + kMostChunkRows * kPanel, *panel = spare + kFinishRows * kPanel;
  const int vectors = vectorsFor(span);
  for (int row = 0; row < chunk.rows; ++row)
    fillRow(sums + row * kPanel, vectors, layer.starts[chunk.firstRow + row] - Ints{});
  Pieces pieces;
  if (layer.staging) pieces.find(*layer.staging, span);

  bool ok = true;
  for (const Block* block = chunk.blocks; block < chunk.blocks + chunk.blockCount; ++block) {
    if (layer.staging) {
      readTaps(*layer.staging, pieces, *block, panel);
    } else if (layer.quantizer) {
      ok &= readCodes(layer, *block, span, spare, panel);
    } else {
      readPanel(layer.input, block->firstWord, block->depth, span, panel);
    }
    (layer.quantizer ? blockProduct<CodeWords>
                     : blockProduct<FloatWords>)(*block, chunk.rows, panel, sums, span.count,
                                                 neededAfter(layer, chunk, block, span));
  }
  for (int row = 0; row < chunk.rows; row += kFinishRows)
    finish(layer, chunk.firstRow + row, lesser(kFinishRows, chunk.rows - row), span, sums + row * kPanel,
           spare);
  return ok;
}

// Layer normalization, in place. The scratch holds a panel of all features.
inline void normalize(const View& values, const Norm& norm, Span span, float* panel) {
  const int vectors = vectorsFor(span);
  const float share = 1.f / norm.features;
  Floats mean[kPanel / kLanes] = {}, spread[kPanel / kLanes] = {};
  readPanel(values, 0, norm.features, span, panel);
  for (int64_t f = 0; f < norm.features; ++f) {
    for (int v = 0; v < vectors; ++v) mean[v] += load<Floats>(panel + f * kPanel + v * kLanes);
  }
  for (int v = 0; v < vectors; ++v) mean[v] *= share;
  for (int64_t f = 0; f < norm.features; ++f) {
    for (int v = 0; v < vectors; ++v) {
      const Floats gap = load<Floats>(panel + f * kPanel + v * kLanes) - mean[v];
      spread[v] = multiplyAdd(gap, gap, spread[v]);
    }
  }
  for (int v = 0; v < vectors; ++v) {
    for (int lane = 0; lane < kLanes; ++lane)
      spread[v][lane] = 1 / __builtin_sqrtf(spread[v][lane] * share + norm.eps);
  }
  mapPanel(panel, norm.features, vectors, [&](Floats x, int64_t f, int64_t at) {
    const int v = (at & (kPanel - 1)) / kLanes;
    return multiplyAdd((x - mean[v]) * spread[v], broadcast(norm.weight[f]), broadcast(norm.bias[f]));
  });
  writePanel(values, 0, norm.features, span, panel);
}

}  // namespace sparsetorch::SPARSETORCH_ISA
