// Runs a program on items laid end to end. No result depends on its neighbours.
#pragma once

#include <mutex>

#include "runtime/pass.h"
#include "runtime/thread_pool.h"

namespace sparsetorch::runtime {

class Executor {
 public:
  Executor(const ProgramSource& source, int threads) : program_(source), pool_(threads) {}

  const Program& program() const { return program_; }

  /// Refuses a batch whose items or inputs do not fit the program.
  void check_inputs(const Batch& batch) const;
  /// How many values each output has, for a batch that has been checked.
  std::vector<int64_t> output_sizes(const Batch& batch) const;
  /// Fills a checked batch's outputs, on its own threads unless given others. Calls from several threads take
  /// turns.
  void run(const Batch& batch, std::optional<Workers> given = std::nullopt);

 private:
  std::vector<Range> cut_into_chunks(const Batch& batch, int64_t longest, int64_t threads) const;

  const Program program_;
  std::vector<Workspace> workspaces_;
  std::mutex mutex_;
  ThreadPool pool_;
};

}  // namespace sparsetorch::runtime
