// From a step's sums to its output: scales, bias and post-ops, a few vectors at a time in registers.
#pragma once

#include "runtime/loops/functions.h"

namespace sparsetorch::runtime {
namespace {

template <int Vectors>
ALWAYS_INLINE void apply_post_op(const PostOp& post_op, int64_t row, int64_t column,
                                 Floats (&values)[Vectors]) {
  const auto each = [&](auto change) __attribute__((always_inline)) {
#pragma GCC unroll 4
    for (int v = 0; v < Vectors; v++) values[v] = change(values[v]);
  };
  const float* numbers = post_op.numbers;
  switch (post_op.kind) {
    case PostOpKind::kAdd:
    case PostOpKind::kMultiply: {
      const int64_t own = post_op.period ? row / post_op.repeat % post_op.period : row;
      const float* operand = post_op.operand.data + own * post_op.operand.stride + column;
      if (post_op.kind == PostOpKind::kAdd) {
        for (int v = 0; v < Vectors; v++) values[v] += load<Floats>(operand + v * kLanes);
      } else {
        for (int v = 0; v < Vectors; v++) values[v] *= load<Floats>(operand + v * kLanes);
      }
      return;
    }
    case PostOpKind::kAffine:
      return each([=](Floats x) { return x * numbers[0] + numbers[1]; });
    case PostOpKind::kClamp:
      return each([=](Floats x) { return clamped(x, numbers[0], numbers[1]); });
    case PostOpKind::kQuantize:
      return each(
          [=](Floats x) { return rounded(clamped(x * numbers[0], numbers[1], numbers[2])) * numbers[3]; });
    case PostOpKind::kLeakyRelu:
      return each([=](Floats x) { return x > 0 ? x : x * numbers[0]; });
    case PostOpKind::kGelu:
      return each([](Floats x) { return gelu(x); });
    case PostOpKind::kGeluTanh:
      return each([](Floats x) { return gelu_by_tanh(x); });
    case PostOpKind::kSilu:
      return each([](Floats x) { return x * sigmoid(x); });
    case PostOpKind::kTanh:
      return each([](Floats x) { return hyperbolic_tangent(x); });
    case PostOpKind::kSigmoid:
      return each([](Floats x) { return sigmoid(x); });
    case PostOpKind::kHardswish:
      return each([](Floats x) { return x * clamped(x + 3, 0, 6) * (1.f / 6); });
  }
}

/// `sums` starts at the first of `rows`, and at `column`.
template <int Vectors>
__attribute__((noinline)) void finish_rows(const Finish& given, Range rows, int64_t column, Matrix sums) {
  // A copy, which no store to the output can change.
  const Finish finish = given;
  Ints is_real;
  const int64_t real_lanes = finish.width - column - (Vectors - 1) * kLanes;
  for (int lane = 0; lane < kLanes; lane++) is_real[lane] = lane < real_lanes ? -1 : 0;

  const Encoder levels_of(finish.encoding ? *finish.encoding : Quantizer{1});

  for (int64_t row = rows.begin; row < rows.end; row++, sums.data += sums.stride) {
    Floats values[Vectors];
    for (int v = 0; v < Vectors; v++) values[v] = load<Floats>(sums.data + v * kLanes);
    if (finish.quantizers) {
      const Quantizer& quantizer = finish.quantizers[row];
      const int32_t low = int32_t(quantizer.low) + level_shift();
      for (int v = 0; v < Vectors; v++) {
        const int64_t at = column + v * kLanes;
        const Ints exact = Ints(values[v]) + low * load<Ints>(finish.weight_sums + at);
        values[v] =
            __builtin_convertvector(exact, Floats) * (load<Floats>(finish.scales + at) * quantizer.scale);
      }
    }
    if (finish.bias) {
      for (int v = 0; v < Vectors; v++) values[v] += load<Floats>(finish.bias + column + v * kLanes);
    }
    for (int64_t post_op = 0; post_op < finish.post_op_count; post_op++)
      apply_post_op(finish.post_ops[post_op], row, column, values);
    values[Vectors - 1] = Floats(Ints(values[Vectors - 1]) & is_real);
    float* out = finish.output.data + row * finish.output.stride;
    if (finish.encoding) {
      for (int v = 0; v < Vectors; v++) store(out + (column + v * kLanes) / kGroup, levels_of(values[v]));
    } else {
      for (int v = 0; v < Vectors; v++) store(out + column + v * kLanes, values[v]);
    }
  }
}

ALWAYS_INLINE void finish_panel(const Finish& finish, Range rows, int64_t column, Matrix sums) {
  with_constant<kPanelVectors>(vectors_from(column, finish.width),
                               [&](auto vectors) { finish_rows<vectors()>(finish, rows, column, sums); });
}

void map(Matrix input, const Finish& finish, Range rows) {
  constexpr int64_t kMappedRows = 6;
  for (int64_t row = rows.begin; row < rows.end; row += kMappedRows) {
    const Range tile{row, smaller(row + kMappedRows, rows.end)};
    for (int64_t column = 0; column < finish.width; column += kPanelWidth) {
      finish_panel(finish, tile, column, {input.data + row * input.stride + column, input.stride});
    }
  }
}

}  // namespace
}  // namespace sparsetorch::runtime
