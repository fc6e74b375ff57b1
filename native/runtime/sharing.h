#pragma once

#include <algorithm>
#include <atomic>

#include "runtime/engine.h"
#include "runtime/loops.h"

namespace sparsetorch::runtime {

using Workers = sparsetorch_workers;

constexpr int kMostThreads = 256;

inline Range share_of(int64_t count, int64_t part, int64_t parts) {
  return {count * part / parts, count * (part + 1) / parts};
}

/// Calls `work(task, thread)`, which must not throw, for each task. A thread takes its own share first,
/// which keeps a step's output in the cache that the next step reads it from. Then it helps the others.
template <typename Work>
void share_tasks(const Workers& workers, int64_t tasks, const Work& work) {
  const int64_t parts = std::min<int64_t>(tasks, workers.threads);
  if (parts <= 1) {
    for (int64_t task = 0; task < tasks; task++) work(task, 0);
    return;
  }
  struct alignas(64) Cursor {
    int64_t next;
  };
  Cursor cursors[kMostThreads];
  for (int64_t part = 0; part < parts; part++) cursors[part].next = share_of(tasks, part, parts).begin;
  const auto drain = [&](int thread) {
    for (int64_t turn = 0; turn < parts; turn++) {
      const int64_t part = (thread + turn) % parts;
      const int64_t end = share_of(tasks, part, parts).end;
      const auto claim = [&] { return __atomic_fetch_add(&cursors[part].next, 1, __ATOMIC_RELAXED); };
      for (int64_t task = claim(); task < end; task = claim()) work(task, thread);
    }
  };
  const sparsetorch_work erased = [](const void* closure, int thread) {
    (*static_cast<decltype(&drain)>(closure))(thread);
  };
  workers.run(workers.context, int(parts), erased, &drain);
}

}  // namespace sparsetorch::runtime
