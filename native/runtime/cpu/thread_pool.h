// Threads that share tasks as they become free, so one that the system has paused holds up little.
#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <thread>
#include <vector>

#if defined(__linux__)
#include <pthread.h>
#include <sched.h>
#endif

#include "runtime/engine.h"

namespace sparsetorch::runtime {

class ThreadPool {
 public:
  /// The caller is one of the threads.
  explicit ThreadPool(int threads) {
    try {
      for (int thread = 1; thread < threads; thread++) {
        workers_.emplace_back([this, thread] { serve(thread); });
      }
    } catch (...) {
      stop();
      throw;
    }
  }

  ~ThreadPool() { stop(); }

  sparsetorch_workers workers() {
    return {int(workers_.size()) + 1, this,
            [](void* pool, int count, sparsetorch_work work, const void* closure) {
              static_cast<ThreadPool*>(pool)->run(count, work, closure);
            }};
  }

 private:
  void run(int tasks, sparsetorch_work work, const void* closure) {
    leave_callers_core();
    work_ = work;
    closure_ = closure;
    unfinished_ = tasks;
    unclaimed_ = tasks;
    if (sleepers_ > 0) {
      const std::lock_guard lock(mutex_);
      wake_.notify_all();
    }
    take_tasks(0);
    while (!spin_until([&] { return unfinished_ == 0; })) std::this_thread::sleep_for(kNap);
  }

  /// Longer than the gap between one caller's sentences, since waking a virtual core can take as
  /// long as a sentence. A thread that spins still yields to any other that wants its core.
  static constexpr std::chrono::microseconds kSpin{2000};
  static constexpr std::chrono::microseconds kNap{50};

  template <typename Condition>
  static bool spin_until(const Condition& holds) {
    const auto end = std::chrono::steady_clock::now() + kSpin;
    do {
      for (int turn = 0; turn < 512; turn++) {
        if (holds()) return true;
#if defined(__x86_64__)
        __builtin_ia32_pause();
#elif defined(__aarch64__)
        asm volatile("yield");
#endif
      }
      std::this_thread::yield();
    } while (std::chrono::steady_clock::now() < end);
    return false;
  }

  /// In a virtual machine, Linux tends to wake a thread on its waker's core, though others are idle.
  void leave_callers_core() {
#if defined(__linux__)
    const int core = sched_getcpu();
    cpu_set_t others;
    if (core < 0 || core == callers_core_ || sched_getaffinity(0, sizeof others, &others) != 0) return;
    callers_core_ = core;
    CPU_CLR(core, &others);
    if (CPU_COUNT(&others) < int(workers_.size())) return;
    for (std::thread& worker : workers_)
      pthread_setaffinity_np(worker.native_handle(), sizeof others, &others);
#endif
  }

  void take_tasks(int thread) {
    for (int64_t left = unclaimed_; left > 0; left = unclaimed_) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      work_(closure_, thread);
      unfinished_--;
    }
  }

  void serve(int thread) {
    const auto has_news = [&] { return unclaimed_ > 0 || stops_; };
    while (!stops_) {
      if (!spin_until(has_news)) {
        std::unique_lock lock(mutex_);
        sleepers_++;
        // One wake-up is enough: the tasks that it was for may be gone, but more will follow.
        if (!has_news()) wake_.wait(lock);
        sleepers_--;
      }
      take_tasks(thread);
    }
  }

  void stop() {
    {
      const std::lock_guard lock(mutex_);
      stops_ = true;
    }
    wake_.notify_all();
    for (std::thread& worker : workers_) worker.join();
  }

  [[maybe_unused]] int callers_core_ = -1;
  sparsetorch_work work_ = nullptr;
  const void* closure_ = nullptr;
  std::atomic<int64_t> unclaimed_ = 0;
  std::atomic<int64_t> unfinished_ = 0;
  std::atomic<int> sleepers_ = 0;

  std::atomic<bool> stops_ = false;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::vector<std::thread> workers_;
};

}  // namespace sparsetorch::runtime
