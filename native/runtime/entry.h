// How another addon runs a program. The two may come from different compilers, so this is plain data.
#pragma once

#include <cstdint>

namespace sparsetorch::runtime {

/// Threads to run on.
struct Workers {
  using Work = void (*)(const void* closure, int thread);

  int threads;
  void* context;
  /// Calls `work` `count` times and waits. Calls that overlap get different threads' numbers.
  void (*run)(void* context, int count, Work work, const void* closure);
};

struct Values {
  float* data;
  int64_t count;
};

struct Call {
  int64_t items;
  /// The length of every item, where the program leaves it open.
  int64_t tokens;
  const Values* inputs;
  int64_t input_count;
  const Values* outputs;
  int64_t output_count;
  Workers workers;
};

struct Entry {
  void* owner;
  /// Gives a further owner, which keeps the program until it is released.
  void* (*retain)(void* owner);
  void (*release)(void* owner);
  /// Returns null, or what went wrong.
  const char* (*run)(void* owner, const Call& call);
};

}  // namespace sparsetorch::runtime
