#include "runtime/executor.h"

#include <cstring>

#include "runtime/cpu/giving_way.h"

namespace sparsetorch::runtime {
namespace {

/// Enough rows to repay fetching the weights, and few enough to stay in a core's own cache.
constexpr int64_t kChunkRows = 108;
/// With fewer rows for each thread, all threads work on one pass.
constexpr int64_t kLeastChunkRows = 48;

bool is_finite(Values values) {
  uint32_t flagged = 0;
  for (int64_t at = 0; at < values.count; at++) {
    uint32_t bits;
    std::memcpy(&bits, values.data + at, 4);
    // Only an exponent of all ones carries into the sign.
    flagged |= (bits & 0x7f800000) + 0x00800000;
  }
  return flagged >> 31 == 0;
}

void check_indices(const Step& step, const Batch& batch) {
  constexpr const char* kOutOfRange[] = {"a token's id is not in the model's vocabulary",
                                         "a token's type is not one that the model has",
                                         "a sequence is longer than the model takes"};
  const auto& indices = batch.indices(step.index);
  require(indices.size() == size_t(batch.starts.back()), "the inputs differ in length");
  if (step.operation != Operation::kLookup) return;
  for (const int32_t index : indices)
    require(index >= 0 && index < step.table.size(), kOutOfRange[int(step.index)]);
}

}  // namespace

void Executor::check_inputs(const Batch& batch) const {
  const auto& starts = batch.starts;
  require(starts.size() >= 2 && starts[0] == 0, "the batch is empty");
  require(std::adjacent_find(starts.begin(), starts.end(), std::greater_equal{}) == starts.end(),
          "a sequence has no tokens");
  require(batch.unpooled.empty() || int64_t(batch.unpooled.size()) == batch.items(),
          "the inputs differ in length");
  for (const int32_t count : batch.unpooled) require(count >= 0, "a prompt has a negative length");
  size_t inputs = 0;
  for (const Step& step : program_.steps) {
    if (step.operation == Operation::kLookup || step.operation == Operation::kAngles)
      check_indices(step, batch);
    if (step.operation != Operation::kInput) continue;
    require(inputs < batch.inputs.size(), "an input is missing");
    const Values values = batch.inputs[inputs++];
    require(values.count == batch.rows_before(batch.items(), step.shape) * step.shape.width,
            "an input has the wrong size");
    require(!program_.has_int8 || is_finite(values),
            "an input holds NaN or infinity, which int8 has no level for");
  }
}

void Executor::check_outputs(const Batch& batch) const {
  require(batch.outputs.size() == program_.outputs.size(), "an output is missing");
  for (size_t at = 0; at < batch.outputs.size(); at++) {
    const Shape shape = program_.steps[program_.outputs[at].step].shape;
    require(batch.outputs[at].count == batch.rows_before(batch.items(), shape) * shape.width,
            "an output has the wrong size");
  }
  require(!batch.is_timed() || batch.step_seconds.count == std::ssize(program_.steps),
          "the times do not fit the steps");
}

/// Runs of items with about equal rows; or one run, if the threads are better off sharing it.
std::vector<Range> Executor::cut_into_chunks(const Batch& batch, int64_t longest, int64_t threads) const {
  const Shape typical{program_.is_ragged, 1, program_.rows_per_item, 1};
  const auto start = [&](int64_t item) { return batch.rows_before(item, typical); };
  const int64_t items = batch.items();
  const int64_t rows = start(items);
  const int64_t largest = program_.is_ragged ? longest : program_.rows_per_item;
  const bool divides_evenly = rows == items * largest && items % threads == 0;
  if (rows < threads * std::max(kLeastChunkRows, divides_evenly ? 0 : 2 * largest)) return {{0, items}};
  const int64_t count = round_up(divide_up(rows, kChunkRows), threads);
  std::vector<Range> chunks;
  int64_t begin = 0;
  for (int64_t chunk = 0; chunk < count; chunk++) {
    const int64_t goal = share_of(rows, chunk, count).end;
    int64_t end = begin;
    while (end < items && start(end) + start(end + 1) <= 2 * goal) end++;
    if (end > begin) chunks.push_back({begin, end});
    begin = end;
  }
  return chunks;
}

void Executor::run(const Batch& batch, const Workers* given) {
  check_inputs(batch);
  check_outputs(batch);
  // The sections of a compiled model run one after another, and are better off in the same buffers.
  thread_local std::vector<Workspace> callers_workspaces;
  if (given && !given->run) note_passing_run();
  if (given) return run_on(batch, *given, callers_workspaces);
  const std::lock_guard lock(mutex_);
  SharedPool::Loan loan(pool_);
  run_on(batch, loan.workers(), workspaces_);
}

void Executor::run_on(const Batch& batch, Workers workers, std::vector<Workspace>& workspaces) const {
  workers.threads = std::clamp(workers.threads, 1, batch.is_timed() ? 1 : kMostThreads);
  int64_t longest = 0;
  for (int64_t item = 0; item < batch.items(); item++) {
    longest = std::max<int64_t>(longest, batch.starts[item + 1] - batch.starts[item]);
  }
  const std::vector<Range> chunks = cut_into_chunks(batch, longest, workers.threads);

  // All memory is taken here, where a failure can still be thrown.
  if (workspaces.size() < size_t(workers.threads)) workspaces.resize(workers.threads);
  for (int thread = 0; thread < workers.threads; thread++) {
    workspaces[thread].reserve_scratch(program_, longest);
    if (chunks.size() == 1 && thread > 0) continue;
    for (const Range chunk : chunks) workspaces[thread].reserve(program_, batch, chunk);
  }

  if (chunks.size() == 1) return Pass(program_, batch, chunks[0], workspaces.data(), workers).run();
  share_tasks(workers, int64_t(chunks.size()), [&](int64_t chunk, int thread) {
    Pass(program_, batch, chunks[chunk], &workspaces[thread], {.threads = 1}).run(true);
  });
}

}  // namespace sparsetorch::runtime
