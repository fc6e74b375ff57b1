// Threads that share one memory, where the host has any. Each helper is a worker that never leaves `help`.
#pragma once

#include <atomic>

#include "runtime/engine.h"

namespace sparsetorch::runtime {

class Team {
 public:
  /// The caller is one of the threads. It does the tasks of any helper that has not arrived.
  sparsetorch_workers workers(int threads) {
    return {threads, this, [](void* team, int count, sparsetorch_work work, const void* closure) {
              static_cast<Team*>(team)->run(count, work, closure);
            }};
  }

  [[noreturn]] void help(int thread) {
    for (;;) {
      for (int spins = 0; unclaimed_ == 0 && spins < kSpins; spins++) continue;
      if (unclaimed_ == 0) {
        sleepers_++;
        __builtin_wasm_memory_atomic_wait32(signal(), 0, kForever);
        sleepers_--;
      }
      take_tasks(thread);
    }
  }

 private:
  /// About a millisecond, which bridges the gap between one caller's sentences.
  static constexpr int kSpins = 2'000'000;
  static constexpr int64_t kForever = -1;

  int* signal() { return reinterpret_cast<int*>(&unclaimed_); }

  /// A page's own thread may not sleep, so the caller spins.
  void run(int tasks, sparsetorch_work work, const void* closure) {
    work_ = work;
    closure_ = closure;
    unfinished_ = tasks;
    unclaimed_ = tasks;
    if (sleepers_ > 0) __builtin_wasm_memory_atomic_notify(signal(), tasks - 1);
    take_tasks(0);
    while (unfinished_ > 0) continue;
  }

  void take_tasks(int thread) {
    for (int left = unclaimed_; left > 0; left = unclaimed_) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      work_(closure_, thread);
      unfinished_--;
    }
  }

  sparsetorch_work work_ = nullptr;
  const void* closure_ = nullptr;
  std::atomic<int> unclaimed_ = 0;
  std::atomic<int> unfinished_ = 0;
  std::atomic<int> sleepers_ = 0;
};

}  // namespace sparsetorch::runtime
