// The arithmetic of the runtime. loops/loops.cpp is compiled once for each instruction set.
#pragma once

#include <cstdint>

namespace sparsetorch::runtime {

/// Rows, biases and scales are padded with zeros to a multiple of this, so no loop has a tail.
constexpr int64_t kPadding = 64;

constexpr int64_t round_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }

enum class Activation { kNone, kRelu, kGelu, kGeluTanh, kSilu, kTanh };

struct Range {
  int64_t begin;
  int64_t end;
};

struct Matrix {
  float* data = nullptr;
  int64_t stride = 0;
};

/// Rows as levels from 0 to 255: x = scale * (level - zero), with a scale and a zero for each row.
struct Levels {
  uint8_t* data;
  int64_t stride_bytes;
  float* scales;
  int32_t* zeros;
};

/// output = activation(input * weight^T + bias) + residual.
struct Product {
  /// `[panel][inputs / group][panel width][group]`; in float32 the group is 1.
  const uint8_t* weight;
  int64_t inputs;
  const float* bias;
  /// Set for int8, which reads `levels` in place of `input`: each output's scale and weight sum.
  const float* scales;
  const int32_t* sums;
  Activation activation;
  Matrix input;
  Levels levels;
  Matrix residual;
  Matrix output;
};

struct Norm {
  int64_t width;
  const float* weight;
  const float* bias;
  float epsilon;
  Matrix input;
  Matrix output;
};

/// One head of one sequence: output = softmax(query * key^T / sqrt(width)) * value.
struct Head {
  int64_t queries;
  int64_t keys;
  int64_t width;
  Matrix query;
  Matrix key;
  Matrix value;
  Matrix output;
};

constexpr int64_t kTileRows = 6;

/// The floats of scratch that `attend` needs.
constexpr int64_t attention_scratch(int64_t keys, int64_t width) {
  const int64_t rows = round_up(keys, kPadding) + kPadding;
  return 2 * rows * round_up(width, kPadding) + kTileRows * rows;
}

struct Loops {
  const char* name;
  /// The outputs that one pass over the inputs makes.
  int64_t panel_width;
  /// The inputs that one integer instruction sums. Their levels fill four bytes.
  int64_t group;
  void (*quantize)(Matrix input, int64_t width, Range rows, const Levels& levels);
  void (*multiply)(const Product& product, Range rows, Range panels);
  void (*normalize)(const Norm& norm, Range rows);
  void (*attend)(const Head& head, float* scratch);
};

extern const Loops baseline_loops;
extern const Loops avx2_loops;
extern const Loops vnni_loops;

}  // namespace sparsetorch::runtime
