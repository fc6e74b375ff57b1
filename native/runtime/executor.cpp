#include "runtime/executor.h"

#include <algorithm>
#include <cstring>

namespace sparsetorch::runtime {
namespace {

/// Enough tokens to repay fetching the weights, and few enough to stay in a core's own cache.
constexpr int64_t kChunkTokens = 108;
/// With fewer rows for each thread, threads share a layer's outputs instead.
constexpr int64_t kRowsPerThread = 48;

Range share_of(int64_t count, int64_t part, int64_t parts) {
  return {count * part / parts, count * (part + 1) / parts};
}

template <typename Values>
void grow(Values& values, int64_t size) {
  if (int64_t(values.size()) < size) values.resize(size);
}

int64_t level_stride(const Program& program, int64_t width) {
  return round_up(width, kPadding) * 4 / program.loops.group + 64;
}

void reserve(Workspace& workspace, const Program& program, int64_t tokens, int64_t sequences) {
  workspace.slots.resize(program.slots.size());
  for (size_t slot = 0; slot < program.slots.size(); slot++) {
    const Shape shape = program.slots[slot];
    grow(workspace.slots[slot], (shape.is_per_token ? tokens : sequences) * shape.stride());
  }
  grow(workspace.levels, tokens * level_stride(program, program.widest_quantized));
  grow(workspace.level_scales, tokens);
  grow(workspace.level_zeros, tokens);
}

/// The whole program on some sequences of a batch: by one thread, or by all with a pool.
class Pass {
 public:
  Pass(const Program& program, const Batch& batch, Range sequences, Workspace* workspaces, ThreadPool* pool)
      : program_(program),
        batch_(batch),
        sequences_(sequences),
        first_token_(batch.starts[sequences.begin]),
        workspaces_(workspaces),
        pool_(pool),
        threads_(pool ? pool->size() : 1) {}

  void run(float* results) {
    for (const Step& step : program_.steps) run_step(step);
    const Step& last = program_.steps.back();
    const int64_t width = last.shape.width;
    const int64_t first = last.shape.is_per_token ? first_token_ : sequences_.begin;
    for (int64_t row = 0; row < rows_of(last); row++) {
      std::copy_n(from_row(matrix_of(last), row).data, width, results + (first + row) * width);
    }
  }

 private:
  static Matrix from_row(Matrix matrix, int64_t row, int64_t column = 0) {
    return {matrix.data + row * matrix.stride + column, matrix.stride};
  }

  int64_t start_of(int64_t sequence) const {
    return batch_.starts[sequences_.begin + sequence] - first_token_;
  }

  int64_t sequence_count() const { return sequences_.end - sequences_.begin; }

  int64_t rows_of(const Step& step) const {
    return step.shape.is_per_token ? start_of(sequence_count()) : sequence_count();
  }

  Matrix matrix_of(const Step& step) const {
    return {workspaces_->slots[step.slot].data(), step.shape.stride()};
  }

  Matrix input_of(const Step& step, size_t which = 0) const {
    return matrix_of(program_.steps[step.inputs[which]]);
  }

  Matrix residual_of(const Step& step) const {
    return step.residual ? matrix_of(program_.steps[*step.residual]) : Matrix{};
  }

  /// Calls `work(range, thread)` on each thread's share of `count` items.
  template <typename Work>
  void share(int64_t count, const Work& work) {
    const int64_t parts = std::min(count, threads_);
    if (parts == 1) return work(Range{0, count}, 0);
    pool_->for_each(parts, [&](int64_t part, int thread) { work(share_of(count, part, parts), thread); });
  }

  void run_step(const Step& step) {
    switch (step.operation) {
      case Operation::kLookup:
        return share(rows_of(step), [&](Range rows, int) { look_up(step, rows); });
      case Operation::kLinear:
        return linear(step);
      case Operation::kNorm: {
        const Norm norm{step.shape.width, step.scale_values.data(), step.bias_values.data(),
                        step.epsilon,     input_of(step),           matrix_of(step)};
        return share(rows_of(step), [&](Range rows, int) { program_.loops.normalize(norm, rows); });
      }
      case Operation::kAttention:
        return share(sequence_count() * step.heads,
                     [&](Range tasks, int thread) { attend(step, tasks, thread); });
      case Operation::kFirstTokens:
        for (int64_t sequence = 0; sequence < sequence_count(); sequence++) {
          std::copy_n(from_row(input_of(step), start_of(sequence)).data, step.shape.width,
                      from_row(matrix_of(step), sequence).data);
        }
        return;
    }
  }

  void look_up(const Step& step, Range rows) const {
    const int64_t width = step.shape.width;
    for (int64_t row = rows.begin; row < rows.end; row++) {
      const int64_t index = batch_.indices[step.index][first_token_ + row];
      float* __restrict out = from_row(matrix_of(step), row).data;
      if (step.weight->is_int8) {
        const auto* levels = reinterpret_cast<const int8_t*>(&step.packed[index * width]);
        const float scale = step.scale_values[index];
        for (int64_t at = 0; at < width; at++) out[at] = scale * levels[at];
      } else {
        std::memcpy(out, &step.packed[4 * index * width], 4 * width);
      }
      if (!step.residual) continue;
      const float* earlier = from_row(residual_of(step), row).data;
      for (int64_t at = 0; at < width; at++) out[at] += earlier[at];
    }
  }

  void linear(const Step& step) {
    const Loops& loops = program_.loops;
    const bool is_int8 = step.weight->is_int8;
    const int64_t inputs = step.weight->columns;
    const Product product{
        .weight = step.packed.data(),
        .inputs = inputs,
        .bias = step.bias_values.data(),
        .scales = is_int8 ? step.scale_values.data() : nullptr,
        .sums = step.sums.data(),
        .activation = step.activation,
        .input = input_of(step),
        .levels = {workspaces_->levels.data(), level_stride(program_, inputs),
                   workspaces_->level_scales.data(), workspaces_->level_zeros.data()},
        .residual = residual_of(step),
        .output = matrix_of(step),
    };
    const int64_t rows = rows_of(step);
    const int64_t panels = round_up(step.shape.width, loops.panel_width) / loops.panel_width;
    const bool quantizes = is_int8 && !step.reuses_levels;
    if (rows >= kRowsPerThread * threads_) {
      return share(rows, [&](Range own, int) {
        if (quantizes) loops.quantize(product.input, inputs, own, product.levels);
        loops.multiply(product, own, {0, panels});
      });
    }
    if (quantizes) {
      share(rows, [&](Range own, int) { loops.quantize(product.input, inputs, own, product.levels); });
    }
    share(panels, [&](Range own, int) { loops.multiply(product, {0, rows}, own); });
  }

  void attend(const Step& step, Range tasks, int thread) const {
    const int64_t width = step.shape.width / step.heads;
    for (int64_t task = tasks.begin; task < tasks.end; task++) {
      // Head by head, so that each thread gets the same mix of lengths.
      const int64_t sequence = task % sequence_count();
      const int64_t column = task / sequence_count() * width;
      const int64_t start = start_of(sequence);
      const int64_t length = start_of(sequence + 1) - start;
      const int64_t first_query = step.shape.is_per_token ? start : sequence;
      const Head head{
          .queries = step.shape.is_per_token ? length : 1,
          .keys = length,
          .width = width,
          .query = from_row(input_of(step, 0), first_query, column),
          .key = from_row(input_of(step, 1), start, column),
          .value = from_row(input_of(step, 2), start, column),
          .output = from_row(matrix_of(step), first_query, column),
      };
      program_.loops.attend(head, workspaces_[thread].attention.data());
    }
  }

  const Program& program_;
  const Batch& batch_;
  const Range sequences_;
  const int64_t first_token_;
  /// The first holds the matrices. With a pool, each thread has its own for attention.
  Workspace* const workspaces_;
  ThreadPool* const pool_;
  const int64_t threads_;
};

}  // namespace

Executor::Executor(Program program, int threads)
    : program_(std::move(program)), workspaces_(threads), pool_(threads) {}

void Executor::check(const Batch& batch) const {
  const auto& starts = batch.starts;
  require(starts.size() >= 2 && starts[0] == 0, "the batch is empty");
  require(std::adjacent_find(starts.begin(), starts.end(), std::greater_equal{}) == starts.end(),
          "a sequence has no tokens");
  constexpr const char* kOutOfRange[kIndexCount] = {"a token's id is not in the model's vocabulary",
                                                    "a token's type is not one that the model has",
                                                    "a sequence is longer than the model takes"};
  for (const Step& step : program_.steps) {
    if (step.operation != Operation::kLookup) continue;
    const auto& indices = batch.indices[step.index];
    require(indices.size() == size_t(starts.back()), "the inputs differ in length");
    for (const int32_t index : indices) {
      require(index >= 0 && index < step.weight->rows, kOutOfRange[step.index]);
    }
  }
}

/// Runs of sequences with about equal tokens; or one run, if the threads are better off sharing it.
std::vector<Range> Executor::cut_into_chunks(const Batch& batch, int64_t longest) const {
  const int64_t sequences = int64_t(batch.starts.size()) - 1;
  const int64_t tokens = batch.starts.back();
  const int64_t threads = pool_.size();
  if (tokens < threads * std::max(kRowsPerThread, 2 * longest)) return {{0, sequences}};
  const int64_t count = round_up(round_up(tokens, kChunkTokens) / kChunkTokens, threads);
  std::vector<Range> chunks;
  int64_t begin = 0;
  for (int64_t chunk = 0; chunk < count; chunk++) {
    const int64_t goal = share_of(tokens, chunk, count).end;
    int64_t end = begin;
    while (end < sequences && int64_t(batch.starts[end]) + batch.starts[end + 1] <= 2 * goal) end++;
    if (end > begin) chunks.push_back({begin, end});
    begin = end;
  }
  return chunks;
}

std::vector<float> Executor::run(const Batch& batch) {
  check(batch);
  const std::lock_guard lock(mutex_);
  const auto& starts = batch.starts;
  const int64_t sequences = int64_t(starts.size()) - 1;
  int64_t longest = 0;
  for (int64_t at = 0; at < sequences; at++)
    longest = std::max<int64_t>(longest, starts[at + 1] - starts[at]);
  const std::vector<Range> chunks = cut_into_chunks(batch, longest);

  // All memory is taken here, where a failure can still be thrown.
  for (size_t thread = 0; thread < workspaces_.size(); thread++) {
    grow(workspaces_[thread].attention, attention_scratch(longest, program_.widest_head));
    if (chunks.size() == 1 && thread > 0) continue;
    for (const auto [begin, end] : chunks) {
      reserve(workspaces_[thread], program_, starts[end] - starts[begin], end - begin);
    }
  }
  const Shape shape = program_.steps.back().shape;
  std::vector<float> results((shape.is_per_token ? starts.back() : sequences) * shape.width);

  if (chunks.size() == 1) {
    Pass(program_, batch, chunks[0], workspaces_.data(), &pool_).run(results.data());
  } else {
    pool_.for_each(int64_t(chunks.size()), [&](int64_t chunk, int thread) {
      Pass(program_, batch, chunks[chunk], &workspaces_[thread], nullptr).run(results.data());
    });
  }

  return results;
}

}  // namespace sparsetorch::runtime
