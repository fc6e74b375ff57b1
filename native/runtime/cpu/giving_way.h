// While short runs pass a long one, there are more busy threads than cores. The system would let each have a
// core for milliseconds at a time, so the long run's threads offer theirs after every step.
#pragma once

#if !defined(__wasm__)
#include <atomic>
#include <chrono>
#include <thread>
#endif

namespace sparsetorch::runtime {

#if defined(__wasm__)
inline void note_passing_run() {}
inline void give_way() {}
#else
inline std::atomic<std::chrono::steady_clock::time_point> giving_way_until;

/// More such runs are likely to follow.
inline void note_passing_run() {
  giving_way_until = std::chrono::steady_clock::now() + std::chrono::milliseconds(250);
}

inline void give_way() {
  if (std::chrono::steady_clock::now() < giving_way_until.load(std::memory_order_relaxed))
    std::this_thread::yield();
}
#endif

}  // namespace sparsetorch::runtime
