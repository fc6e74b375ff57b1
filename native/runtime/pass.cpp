#include "runtime/pass.h"

#include <chrono>
#include <cmath>

#include "runtime/cpu/giving_way.h"

namespace sparsetorch::runtime {
namespace {

template <typename Values>
void grow(Values& values, int64_t size) {
  // A size has 32 bits in WebAssembly, and would be cut short.
  if (uint64_t(size) > values.max_size()) fail(SPARSETORCH_NO_MEMORY, "there is not enough memory");
  if (int64_t(values.size()) < size) values.resize(size);
}

}  // namespace

void Workspace::reserve(const Program& program, const Batch& batch, Range items) {
  const int64_t count = items.end - items.begin;
  grow(slots, int64_t(program.slot_count));
  for (const Step& step : program.steps) {
    if (step.is_absorbed) continue;
    const int64_t rows =
        batch.rows_before(items.end, step.shape) - batch.rows_before(items.begin, step.shape);
    // A vector may overrun the last row.
    grow(slots[step.slot], rows * step.stride + kPadding);
    grow(post_ops, int64_t(step.post_ops.size()));
    if (step.operation != Operation::kLinear) continue;
    grow(row_offsets, rows * (step.is_pooled ? kPoolRows : 1));
    grow(segment_offsets, step.window ? step.window->kernel[0] * step.window->kernel[1] : 1);
    if (!step.window && !step.is_int8()) continue;
    grow(staged, (step.window ? count : rows) * program.staging_of(step).item_bytes() + 4 * kPadding);
    grow(quantizers, rows);
    grow(intervals, count + kMostThreads);
  }
}

void Workspace::reserve_scratch(const Program& program, int64_t longest) {
  for (const Step& step : program.steps) {
    if (step.operation == Operation::kLinear) grow(scratch, step.packed.scratch());
    if (step.operation != Operation::kAttention) continue;
    const Shape keys = program.steps[step.inputs[1]].shape;
    const int64_t length = keys.is_ragged ? longest : keys.area();
    require(step.operand_quantizers.empty() || length <= kMostInt8Inputs,
            "a sequence is too long for integers");
    grow(scratch, program.loops.attention.scratch(length, step.shape.width / step.heads, step.bucket_count));
  }
}

void Pass::run(bool is_one_of_many) {
  using Clock = std::chrono::steady_clock;
  float* seconds = batch_.is_timed() ? batch_.step_seconds.data : nullptr;
  for (const Step& step : program_.steps) {
    const Clock::time_point start = seconds ? Clock::now() : Clock::time_point{};
    if (!step.is_absorbed) run_step(step);
    if (is_one_of_many) give_way();
    if (seconds) *seconds++ += std::chrono::duration<float>(Clock::now() - start).count();
  }
  for (size_t at = 0; at < program_.outputs.size(); at++) {
    const Output output = program_.outputs[at];
    const Step& step = program_.steps[output.step];
    share(row_count(step.shape), step.shape.width, [&](Range rows, int) {
      exchange(step, batch_.outputs[at], output.is_features_first, false, rows);
    });
  }
}

Finish Pass::finish_of(const Step& step) const {
  for (size_t at = 0; at < step.post_ops.size(); at++) {
    const PostOpSource& source = step.post_ops[at];
    const auto [first, second, third] = source.numbers;
    PostOp& post_op = own_.post_ops[at];
    post_op = {source.kind, {source.kind == PostOpKind::kQuantize ? 1 / first : first, second, third, first}};
    if (source.input) {
      const Step& other = program_.steps[*source.input];
      post_op.operand = matrix_of(other);
      post_op.repeat = step.shape.area();
      post_op.period = other.shape == step.shape ? 0 : item_count();
    } else if (source.constant) {
      const bool is_one_row = source.constant->rows == 1;
      post_op.operand = {const_cast<float*>(step.constants[at].data()), is_one_row ? 0 : step.shape.stride()};
      post_op.repeat = 1;
      post_op.period = is_one_row ? 0 : step.shape.area();
    }
  }
  const bool has_bias = step.operation == Operation::kLinear || step.operation == Operation::kDepthwise;
  return {.width = step.shape.width,
          .quantizers = step.is_int8() ? own_.quantizers.data() : nullptr,
          .scales = step.scale_values.data(),
          .weight_sums = step.weight_sums.data(),
          .bias = has_bias ? step.bias_values.data() : nullptr,
          .post_ops = own_.post_ops.data(),
          .post_op_count = int64_t(step.post_ops.size()),
          .output = matrix_of(step),
          .encoding = step.encoding ? &*step.encoding : nullptr};
}

/// For a step whose `write(rows)` leaves its post-ops and its padding to be done.
template <typename Write>
void Pass::write_rows(const Step& step, const Write& write) const {
  constexpr int64_t kRowsAtOnce = 12;
  const Finish finish = finish_of(step);
  const bool needs_finish = finish.post_op_count > 0 || finish.width % loops_.lanes != 0;
  share(row_count(step.shape), step.shape.width, [&](Range rows, int) {
    if (!needs_finish) return write(rows);
    for (int64_t row = rows.begin; row < rows.end; row += kRowsAtOnce) {
      const Range few{row, std::min(rows.end, row + kRowsAtOnce)};
      write(few);
      loops_.map(finish.output, finish, few);
    }
  });
}

void Pass::run_step(const Step& step) {
  const Shape shape = step.shape;
  switch (step.operation) {
    case Operation::kInput: {
      const Values values = batch_.inputs[step.input_number];
      return write_rows(step,
                        [&](Range rows) { exchange(step, values, step.is_features_first, true, rows); });
    }
    case Operation::kLookup:
      return write_rows(step, [&](Range rows) { look_up(step, rows); });
    case Operation::kNeighbours:
      return write_rows(step, [&](Range rows) { gather_neighbours(step, rows); });
    case Operation::kLinear:
      return run_layer(step);
    case Operation::kDepthwise:
    case Operation::kMaxPool: {
      const Finish finish = finish_of(step);
      float* weights = step.weight_values.empty() ? nullptr : const_cast<float*>(step.weight_values.data());
      return share(row_count(shape), shape.width, [&](Range rows, int) {
        loops_.slide(matrix_of(input_of(step)), *step.window, {weights, shape.stride()}, finish, rows);
      });
    }
    case Operation::kNorm: {
      const Norm norm{.groups = step.heads,
                      .width = shape.width / step.heads,
                      .centres = !step.is_rms,
                      .weight = step.weight_values.data(),
                      .bias = step.bias_values.data(),
                      .epsilon = step.epsilon,
                      .input = matrix_of(input_of(step)),
                      .output = matrix_of(step)};
      return write_rows(step, [&](Range rows) { loops_.normalize(norm, rows); });
    }
    case Operation::kAttention:
      // Head by head, so that each thread gets the same mix of lengths.
      share_tasks(workers_, item_count() * step.heads, [&](int64_t task, int thread) {
        attend(step, task % item_count(), task / item_count(), thread);
      });
      if (!step.post_ops.empty() || shape.width % loops_.lanes != 0) write_rows(step, [](Range) {});
      return;
    case Operation::kPool:
      return write_rows(step, [&](Range items) { pool(step, items); });
    case Operation::kMap: {
      const Finish finish = finish_of(step);
      return share(row_count(shape), shape.width,
                   [&](Range rows, int) { loops_.map(matrix_of(input_of(step)), finish, rows); });
    }
    case Operation::kConcat:
      return write_rows(step, [&](Range rows) { concatenate(step, rows); });
    case Operation::kPrefix:
      return write_rows(step, [&](Range rows) { prefix(step, rows); });
    case Operation::kFlatten:
      return write_rows(step, [&](Range items) { flatten(step, items); });
    case Operation::kSoftmax:
    case Operation::kLogSoftmax:
      return write_rows(step, [&](Range rows) { softmax(step, rows); });
    case Operation::kAngles:
      return write_rows(step, [&](Range rows) { find_angles(step, rows); });
    case Operation::kRotary:
      return write_rows(step, [&](Range rows) { rotate(step, rows); });
  }
}

void Pass::attend(const Step& step, int64_t item, int64_t head, int thread) const {
  const int64_t width = step.shape.width / step.heads;
  const Shape key_shape = input_of(step, 1).shape;
  const Range queries = rows_of(item, step.shape);
  const Range keys = rows_of(item, key_shape);
  const int64_t length = keys.end - keys.begin;
  const int64_t column = head * width;
  // Several heads of queries may share one of keys and values.
  const int64_t key_column = head / (step.shape.width / key_shape.width) * width;
  const auto by_bucket = [&](const Aligned<float>& table) {
    return table.empty() ? Matrix{}
                         : from_row({const_cast<float*>(table.data()), step.bucket_stride()}, column);
  };
  const Head work{
      .queries = queries.end - queries.begin,
      .keys = length,
      .width = width,
      .scale = step.scale.value_or(1 / std::sqrt(float(width))),
      .reach_before = step.reach.value_or(length),
      .reach_after = step.is_causal ? 0 : step.reach.value_or(length),
      .query = from_row(matrix_of(input_of(step, 0)), queries.begin, column),
      .key = from_row(matrix_of(input_of(step, 1)), keys.begin, key_column),
      .value = from_row(matrix_of(input_of(step, 2)), keys.begin, key_column),
      .output = from_row(matrix_of(step), queries.begin, column),
      .kept = step.inputs.size() > 3 ? from_row(matrix_of(input_of(step, 3)), keys.begin) : Matrix{},
      .fill = step.fill,
      .share_quantizer = step.quantizer ? &*step.quantizer : nullptr,
      .operand_quantizers = step.operand_quantizers.empty() ? nullptr : step.operand_quantizers.data(),
      .distances = {.radius = step.radius,
                    .bias = step.bias ? &step.bias_values[head * (2 * step.radius + 1)] : nullptr,
                    .buckets = step.buckets ? step.bucket_values.data() : nullptr,
                    .bucket_keys = by_bucket(step.bucket_key_values),
                    .bucket_queries = by_bucket(step.bucket_query_values)},
      .may_round = program_.has_int8,
  };
  loops_.attention.attend(work, workspaces_[thread].scratch.data());
}

}  // namespace sparsetorch::runtime
