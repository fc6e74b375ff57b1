#pragma once

#include "kernels/cpu/layers.h"
#include "kernels/cpu/simd.h"

// Copies between tensors of any strides and panels, [features][kPanel].
namespace sparsetorch::SPARSETORCH_ISA {

inline int vectorsFor(Span span) { return (span.count + kLanes - 1) / kLanes; }
inline int64_t lesser(int64_t a, int64_t b) { return a < b ? a : b; }

inline void copyWords(void* destination, const void* source, int64_t count) {
  auto* to = static_cast<float*>(destination);
  const auto* from = static_cast<const float*>(source);
  if (count == kPanel) {
#pragma GCC unroll 16
    for (int i = 0; i < kPanel; i += kLanes) store(to + i, load<Ints>(from + i));
    return;
  }
  // The empty statements keep these short loops from becoming calls to memcpy.
  if (count < kLanes) {
    for (int64_t i = 0; i < count; ++i) {
      store(to + i, load<int32_t>(from + i));
      asm("");
    }
    return;
  }
  for (int64_t i = 0; i < count - kLanes; i += kLanes) {
    store(to + i, load<Ints>(from + i));
    asm("");
  }
  store(to + count - kLanes, load<Ints>(from + count - kLanes));
}

template <typename Vector>
inline void fillRow(float* row, int vectors, Vector value) {
  for (int v = 0; v < vectors; ++v) {
    store(row + v * kLanes, value);
    asm("");
  }
}

// to[j][i] = from[i][j]
inline void transpose(float* to, int64_t toStride, const float* from, int64_t fromStride, int rows,
                      int columns) {
  using Quad = float __attribute__((vector_size(16)));
  const int wholeRows = rows & ~3, wholeColumns = columns & ~3;
  for (int i = 0; i < wholeRows; i += 4) {
    for (int j = 0; j < wholeColumns; j += 4) {
      const float* in = from + i * fromStride + j;
      const Quad a = load<Quad>(in), b = load<Quad>(in + fromStride);
      const Quad c = load<Quad>(in + 2 * fromStride), d = load<Quad>(in + 3 * fromStride);
      const Quad lowAb{a[0], b[0], a[1], b[1]}, highAb{a[2], b[2], a[3], b[3]};
      const Quad lowCd{c[0], d[0], c[1], d[1]}, highCd{c[2], d[2], c[3], d[3]};
      float* out = to + j * toStride + i;
      store(out, Quad{lowAb[0], lowAb[1], lowCd[0], lowCd[1]});
      store(out + toStride, Quad{lowAb[2], lowAb[3], lowCd[2], lowCd[3]});
      store(out + 2 * toStride, Quad{highAb[0], highAb[1], highCd[0], highCd[1]});
      store(out + 3 * toStride, Quad{highAb[2], highAb[3], highCd[2], highCd[3]});
    }
  }
  for (int i = wholeColumns == columns ? wholeRows : 0; i < rows; ++i) {
    for (int j = i < wholeRows ? wholeColumns : 0; j < columns; ++j)
      to[j * toStride + i] = from[i * fromStride + j];
  }
}

// Calls visit(data, column, count) for each image's part of a span.
template <typename Visit>
inline void forEachRun(const View& view, int64_t feature, Span span, Visit visit) {
  int64_t image = span.first / view.positions, position = span.first % view.positions;
  for (int column = 0; column < span.count; ++image, position = 0) {
    const int count = lesser(span.count - column, view.positions - position);
    visit(
        view.data + image * view.imageStride + feature * view.featureStride + position * view.positionStride,
        column, count);
    column += count;
  }
}

// A view has a stride of 1 along its positions or its features. Lanes past the span become 0.
inline void readPanel(const View& view, int64_t feature, int features, Span span, float* panel) {
  if (span.count % kLanes != 0) {
    for (int f = 0; f < features; ++f) store(panel + f * kPanel + span.count / kLanes * kLanes, Floats{});
  }
  forEachRun(view, feature, span, [&](const float* data, int column, int count) {
    if (view.positionStride != 1)
      return transpose(panel + column, kPanel, data, view.positionStride, count, features);
    for (int f = 0; f < features; ++f)
      copyWords(panel + f * kPanel + column, data + f * view.featureStride, count);
  });
}

inline void writePanel(const View& view, int64_t feature, int features, Span span, const float* panel) {
  forEachRun(view, feature, span, [&](float* data, int column, int count) {
    if (view.positionStride != 1)
      return transpose(data, view.positionStride, panel + column, kPanel, features, count);
    for (int f = 0; f < features; ++f)
      copyWords(data + f * view.featureStride, panel + f * kPanel + column, count);
  });
}

}  // namespace sparsetorch::SPARSETORCH_ISA
