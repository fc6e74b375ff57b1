#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace sparsetorch::runtime {

template <typename Value>
struct CacheLineAllocator {
  using value_type = Value;
  static constexpr std::align_val_t kAlignment{64};

  Value* allocate(size_t count) {
    return static_cast<Value*>(::operator new(count * sizeof(Value), kAlignment));
  }
  void deallocate(Value* values, size_t) { ::operator delete(values, kAlignment); }
  bool operator==(const CacheLineAllocator&) const = default;
};

/// Starts on a cache line, so that no vector load straddles two.
template <typename Value>
using Aligned = std::vector<Value, CacheLineAllocator<Value>>;

}  // namespace sparsetorch::runtime
