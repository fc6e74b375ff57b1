#pragma once

#include <ATen/Parallel.h>
#include <ATen/core/Tensor.h>

#include <algorithm>
#include <atomic>
#include <vector>

#include "kernels/cpu/layers.h"

// What the operators that work in panels share: views, spans, scratch memory and threads.
namespace sparsetorch {

inline int64_t divideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }

// A tensor [images, features, positions] that the loops can read; it is copied only if it must be.
inline at::Tensor viewable(const at::Tensor& tensor) {
  return tensor.stride(2) == 1 || tensor.stride(1) == 1 ? tensor : tensor.contiguous();
}

inline View viewOf(const at::Tensor& tensor) {
  return {const_cast<float*>(tensor.const_data_ptr<float>()), tensor.stride(0), tensor.stride(1),
          tensor.size(2) == 1 ? 1 : tensor.stride(2), tensor.size(2)};
}

// Cuts positions into panels of about equal width.
struct Spans {
  explicit Spans(int64_t positions)
      : total(positions),
        width(divideUp(divideUp(positions, divideUp(positions, kPanel)), 8) * 8),
        count(divideUp(positions, width)) {}

  Span operator[](int64_t index) const {
    return {index * width, static_cast<int>(std::min(width, total - index * width))};
  }

  const int64_t total, width, count;
};

// This thread's memory for `rows` rows of a panel, kept from call to call.
inline float* scratchRows(int64_t rows) {
  struct alignas(64) Row {
    float values[kPanel];
  };
  thread_local std::vector<Row> scratch;
  if (std::ssize(scratch) < rows) scratch.resize(rows);
  return reinterpret_cast<float*>(scratch.data());
}

// Each thread takes its own share of the tasks in order, which keeps a layer's output in the cache that
// the next layer reads it from; then it helps the slower ones. `cost` is a task's, in multiplications.
template <typename Task>
void runTasks(int64_t count, double cost, const Task& task) {
  constexpr double kWorthAThread = 1e5;
  constexpr int64_t kMostShares = 64;
  struct alignas(64) Cursor {
    std::atomic<int64_t> taken;
  };
  const auto worthwhile = static_cast<int64_t>(count * cost / kWorthAThread) + 1;
  const int64_t shares = std::min({count, worthwhile, kMostShares, int64_t{at::get_num_threads()}});
  Cursor cursors[kMostShares];
  at::parallel_for(0, shares, 1, [&](int64_t own, int64_t) {
    for (int64_t turn = 0; turn < shares; ++turn) {
      const int64_t share = (own + turn) % shares, begin = count * share / shares,
                    end = count * (share + 1) / shares;
      for (int64_t index; (index = begin + cursors[share].taken++) < end;) task(index);
    }
  });
}

}  // namespace sparsetorch
