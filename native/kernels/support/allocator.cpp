#include "kernels/support/allocator.h"

#include <c10/core/CPUAllocator.h>
#include <c10/util/Exception.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <deque>
#include <mutex>

namespace sparsetorch {
namespace {

// A block starts with its size. 64 bytes keep the data aligned for any vector load.
constexpr size_t kHeaderBytes = 64;
#ifdef __SANITIZE_ADDRESS__
// Reused blocks would hide overruns from the sanitizer.
constexpr size_t kSmallestCached = SIZE_MAX;
constexpr size_t kTinyBytes = 0;
#else
constexpr size_t kSmallestCached = 64 << 10;
constexpr size_t kTinyBytes = 512;
#endif
constexpr size_t kAlwaysAllowedIdle = 64 << 20;
constexpr size_t kMostIdleBlocks = 1024;

struct Allocation {
  size_t bytes;
};

class BlockCache {
 public:
  Allocation* take(size_t bytes) {
    const std::lock_guard lock(mutex_);
    Allocation* block = takeIdle(bytes);
    if (!block) block = mapFresh(bytes);
    if (!block) return nullptr;
    liveBytes_ += block->bytes;
    peakBytes_ = std::max(peakBytes_, liveBytes_);
    trim();
    return block;
  }

  void give(Allocation* block) {
    const std::lock_guard lock(mutex_);
    liveBytes_ -= block->bytes;
    idleBytes_ += block->bytes;
    idle_.push_back(block);
    trim();
  }

 private:
  // Newest first: it is the likeliest to be in the CPU's cache still.
  Allocation* takeIdle(size_t bytes) {
    const auto found = std::find_if(idle_.rbegin(), idle_.rend(), [bytes](const Allocation* block) {
      return block->bytes >= bytes && block->bytes <= bytes + bytes / 4;
    });
    if (found == idle_.rend()) return nullptr;
    Allocation* block = *found;
    idle_.erase(std::next(found).base());
    idleBytes_ -= block->bytes;
    return block;
  }

  static Allocation* mapFresh(size_t bytes) {
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED) return nullptr;
#ifdef MADV_HUGEPAGE
    madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    return new (memory) Allocation{bytes};
  }

  // Live and idle blocks together stay within one and a half times the peak of the live ones, and idle
  // ones within a third of the machine's memory.
  void trim() {
    const size_t allowed = std::clamp(peakBytes_ * 3 / 2 - liveBytes_, kAlwaysAllowedIdle, mostIdleBytes_);
    while (idleBytes_ > allowed || idle_.size() > kMostIdleBlocks) {
      idleBytes_ -= idle_.front()->bytes;
      munmap(idle_.front(), idle_.front()->bytes);
      idle_.pop_front();
    }
  }

  const size_t mostIdleBytes_ =
      std::max<size_t>(kAlwaysAllowedIdle, sysconf(_SC_PHYS_PAGES) / 3 * sysconf(_SC_PAGESIZE));
  std::mutex mutex_;
  std::deque<Allocation*> idle_;
  size_t liveBytes_ = 0;
  size_t idleBytes_ = 0;
  size_t peakBytes_ = 0;
};

// Never destroyed: tensors are still being freed while the process exits.
BlockCache& blockCache() {
  static auto* cache = new BlockCache;
  return *cache;
}

// An aligned allocation costs a fifth of a small operator's call. Tiny blocks all have one size, so
// any idle one will do.
class TinyBlocks {
 public:
  Allocation* take() {
    const std::lock_guard lock(mutex_);
    return count_ > 0 ? idle_[--count_] : nullptr;
  }

  // False when there is no room for it.
  bool give(Allocation* block) {
    const std::lock_guard lock(mutex_);
    if (count_ == idle_.size()) return false;
    idle_[count_++] = block;
    return true;
  }

 private:
  std::mutex mutex_;
  std::array<Allocation*, kMostIdleBlocks> idle_{};
  size_t count_ = 0;
};

TinyBlocks& tinyBlocks() {
  static auto* blocks = new TinyBlocks;
  return *blocks;
}

Allocation* allocateBlock(size_t bytes) {
  if (bytes >= kSmallestCached) return blockCache().take(bytes);
  if (bytes <= kTinyBytes) {
    if (Allocation* block = tinyBlocks().take()) return block;
    bytes = kTinyBytes;
  }
  void* memory = nullptr;
  return posix_memalign(&memory, kHeaderBytes, bytes) == 0 ? new (memory) Allocation{bytes} : nullptr;
}

void freeBlock(void* data) {
  if (!data) return;
  auto* block = reinterpret_cast<Allocation*>(static_cast<char*>(data) - kHeaderBytes);
  if (block->bytes >= kSmallestCached) {
    blockCache().give(block);
  } else if (block->bytes > kTinyBytes || !tinyBlocks().give(block)) {
    std::free(block);
  }
}

struct CachingAllocator final : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    char* data = nullptr;
    if (bytes > 0) {
      Allocation* block = bytes < SIZE_MAX / 2 ? allocateBlock(bytes + kHeaderBytes) : nullptr;
      TORCH_CHECK(block, "out of memory: cannot allocate ", bytes, " bytes; use a smaller batch or shape");
      data = reinterpret_cast<char*>(block) + kHeaderBytes;
    }
    return {data, data, &freeBlock, c10::Device(c10::kCPU)};
  }

  c10::DeleterFnPtr raw_deleter() const override { return &freeBlock; }

  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
};

}  // namespace

void installCachingAllocator() {
  static std::once_flag once;
  std::call_once(once, [] { c10::SetCPUAllocator(new CachingAllocator, /*priority=*/1); });
}

}  // namespace sparsetorch
