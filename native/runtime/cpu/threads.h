// What the engine needs of threads. In WebAssembly it starts none, and one thread at a time calls it.
#pragma once

#include <mutex>

#include "runtime/engine.h"

#if !defined(__wasm__)
#include "runtime/cpu/thread_pool.h"
#endif

namespace sparsetorch::runtime {

#if defined(__wasm__)
struct Mutex {
  void lock() {}
  void unlock() {}
};

struct ThreadPool {
  explicit ThreadPool(int) {}
  sparsetorch_workers workers() { return {.threads = 1}; }
};
#else
using Mutex = std::mutex;
#endif

}  // namespace sparsetorch::runtime
