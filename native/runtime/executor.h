// Runs a program on items laid end to end. No result depends on its neighbours.
#pragma once

#include "runtime/cpu/threads.h"
#include "runtime/pass.h"

namespace sparsetorch::runtime {

class Executor {
 public:
  Executor(const ProgramSource& source, const ModelFile& file, int threads)
      : program_(source, file), pool_(threads) {}

  const Program& program() const { return program_; }

  /// Checks a batch and fills its outputs, on the shared threads unless given others. Calls on the shared
  /// threads take turns, and others wait for nothing.
  void run(const Batch& batch, const Workers* given);

 private:
  void check_inputs(const Batch& batch) const;
  void check_outputs(const Batch& batch) const;
  void run_on(const Batch& batch, Workers workers, std::vector<Workspace>& workspaces) const;
  std::vector<Range> cut_into_chunks(const Batch& batch, int64_t longest, int64_t threads) const;

  const Program program_;
  std::vector<Workspace> workspaces_;
  Mutex mutex_;
  SharedPool pool_;
};

}  // namespace sparsetorch::runtime
