// What the engine needs of threads. In WebAssembly it starts none, and one thread at a time calls it.
#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <vector>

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

struct SharedPool {
  explicit SharedPool(int) {}
  struct Loan {
    explicit Loan(SharedPool&) {}
    sparsetorch_workers workers() { return {.threads = 1}; }
  };
};
#else
using Mutex = std::mutex;

/// The threads of all models that use as many. A second pool is made only for runs that overlap.
class SharedPool {
  struct Shelf {
    std::mutex mutex;
    std::vector<std::unique_ptr<ThreadPool> > idle;
  };

 public:
  explicit SharedPool(int threads) : threads_(threads), shelf_(shelf_for(threads)) {
    const Loan first(*this);
  }

  /// A pool, for as long as one run takes.
  class Loan {
   public:
    explicit Loan(SharedPool& owner) : shelf_(*owner.shelf_) {
      const std::lock_guard lock(shelf_.mutex);
      if (shelf_.idle.empty()) shelf_.idle.push_back(std::make_unique<ThreadPool>(owner.threads_));
      pool_ = std::move(shelf_.idle.back());
      shelf_.idle.pop_back();
    }

    ~Loan() {
      const std::lock_guard lock(shelf_.mutex);
      shelf_.idle.push_back(std::move(pool_));
    }

    sparsetorch_workers workers() { return pool_->workers(); }

   private:
    Shelf& shelf_;
    std::unique_ptr<ThreadPool> pool_;
  };

 private:
  /// Its threads end with the last model that uses them.
  static std::shared_ptr<Shelf> shelf_for(int threads) {
    static std::mutex mutex;
    static std::map<int, std::weak_ptr<Shelf> > shelves;
    const std::lock_guard lock(mutex);
    std::shared_ptr<Shelf> shelf = shelves[threads].lock();
    if (!shelf) shelf = std::make_shared<Shelf>();
    shelves[threads] = shelf;
    return shelf;
  }

  const int threads_;
  const std::shared_ptr<Shelf> shelf_;
};
#endif

}  // namespace sparsetorch::runtime
