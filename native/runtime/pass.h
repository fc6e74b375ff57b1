// One run of a whole program on some items of a batch, by one thread or by several together.
#pragma once

#include "runtime/program.h"
#include "runtime/sharing.h"

namespace sparsetorch::runtime {

using Values = sparsetorch_floats;

/// `sparsetorch_batch` says what these are.
struct Batch {
  std::vector<int32_t> starts;
  std::vector<int32_t> ids;
  std::vector<int32_t> types;
  std::vector<int32_t> positions;
  std::vector<int32_t> unpooled;
  std::vector<Values> inputs;
  std::vector<Values> outputs;
  Values step_seconds;

  const std::vector<int32_t>& indices(Index index) const {
    if (index == Index::kInputIds) return ids;
    return index == Index::kTokenTypeIds ? types : positions;
  }
  bool is_timed() const { return step_seconds.count > 0; }
  int64_t items() const { return int64_t(starts.size()) - 1; }
  /// The rows that the items before `item` have.
  int64_t rows_before(int64_t item, Shape shape) const {
    return shape.is_ragged ? starts[item] : item * shape.area();
  }
};

/// One thread's buffers. They grow to the largest batch so far.
struct Workspace {
  /// Takes the memory for a pass over these items. `scratch` alone serves a thread that helps with another's
  /// pass.
  void reserve(const Program& program, const Batch& batch, Range items);
  void reserve_scratch(const Program& program, int64_t longest);

  std::vector<Aligned<float>> slots;
  Aligned<uint8_t> staged;
  std::vector<Quantizer> quantizers;
  std::vector<Interval> intervals;
  std::vector<int64_t> row_offsets;
  std::vector<int64_t> segment_offsets;
  std::vector<PostOp> post_ops;
  Aligned<float> scratch;
};

inline Matrix from_row(Matrix matrix, int64_t row, int64_t column = 0) {
  return {matrix.data + row * matrix.stride + column, matrix.stride};
}

class Pass {
 public:
  /// The first workspace holds the matrices, and each of the workers has one for its scratch.
  Pass(const Program& program, const Batch& batch, Range items, Workspace* workspaces, Workers workers)
      : program_(program),
        loops_(program.loops),
        batch_(batch),
        items_(items),
        own_(*workspaces),
        workspaces_(workspaces),
        workers_(workers) {}

  /// `is_one_of_many` is for a pass that has a thread to itself, in a long run.
  void run(bool is_one_of_many = false);

 private:
  int64_t item_count() const { return items_.end - items_.begin; }
  /// Counted from this pass's first item.
  int64_t first_row(int64_t item, Shape shape) const {
    return batch_.rows_before(items_.begin + item, shape) - batch_.rows_before(items_.begin, shape);
  }
  Range rows_of(int64_t item, Shape shape) const {
    return {first_row(item, shape), first_row(item + 1, shape)};
  }
  int64_t row_count(Shape shape) const { return first_row(item_count(), shape); }
  Matrix matrix_of(const Step& step) const { return {own_.slots[step.slot].data(), step.stride}; }
  const Step& input_of(const Step& step, size_t which = 0) const {
    return program_.steps[step.inputs[which]];
  }

  /// Calls `work(range, thread)` on each thread's share of `count` things that cost about `cost` values each.
  template <typename Work>
  void share(int64_t count, int64_t cost, const Work& work) const {
    constexpr int64_t kWorthAThread = 2048;
    const int64_t parts = std::min({count, int64_t{workers_.threads}, count * cost / kWorthAThread + 1});
    share_tasks(workers_, parts,
                [&](int64_t part, int thread) { work(share_of(count, part, parts), thread); });
  }

  // pass.cpp
  Finish finish_of(const Step& step) const;
  void run_step(const Step& step);
  template <typename Write>
  void write_rows(const Step& step, const Write& write) const;
  void attend(const Step& step, int64_t item, int64_t head, int thread) const;

  // pass_layers.cpp
  void run_layer(const Step& step);
  Source source_of(const Step& step);
  void quantize_rows(const Step& step, Range rows) const;
  void stage_images(const Step& step) const;
  void stage_given_line(const Step& input, int64_t item, int64_t y, float* to) const;
  void scale_images(const Step& step) const;

  // pass_moves.cpp
  void exchange(const Step& step, Values values, bool is_features_first, bool reads, Range rows) const;
  void look_up(const Step& step, Range rows) const;
  void gather_neighbours(const Step& step, Range rows) const;
  void pool(const Step& step, Range items) const;
  void concatenate(const Step& step, Range rows) const;
  void prefix(const Step& step, Range rows) const;
  void flatten(const Step& step, Range items) const;
  void softmax(const Step& step, Range rows) const;
  void find_angles(const Step& step, Range rows) const;
  void rotate(const Step& step, Range rows) const;

  const Program& program_;
  const Loops& loops_;
  const Batch& batch_;
  const Range items_;
  Workspace& own_;
  Workspace* const workspaces_;
  const Workers workers_;
};

}  // namespace sparsetorch::runtime
