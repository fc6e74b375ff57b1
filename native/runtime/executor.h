// Runs a program on sequences laid end to end. No result depends on its neighbours.
#pragma once

#include <array>
#include <mutex>

#include "runtime/program.h"
#include "runtime/thread_pool.h"

namespace sparsetorch::runtime {

struct Batch {
  /// By `Index`, with one entry for each token.
  std::array<std::vector<int32_t>, kIndexCount> indices;
  /// Where each sequence starts, and then where the last one ends.
  std::vector<int32_t> starts;
};

/// One thread's buffers. They grow to the largest batch so far.
struct Workspace {
  std::vector<Aligned<float>> slots;
  Aligned<uint8_t> levels;
  std::vector<float> level_scales;
  std::vector<int32_t> level_zeros;
  Aligned<float> attention;
};

class Executor {
 public:
  Executor(Program program, int threads);

  const Program& program() const { return program_; }

  /// The last step's rows, without padding. Calls from several threads take turns.
  std::vector<float> run(const Batch& batch);

 private:
  void check(const Batch& batch) const;
  std::vector<Range> cut_into_chunks(const Batch& batch, int64_t longest) const;

  const Program program_;
  std::vector<Workspace> workspaces_;
  std::mutex mutex_;
  ThreadPool pool_;
};

}  // namespace sparsetorch::runtime
