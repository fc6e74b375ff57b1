#include "binding/tensor_table.h"

#include <atomic>
#include <unordered_set>

namespace sparsetorch {
namespace {

// Slot and serial number together fill the 53 bits that a double holds exactly.
constexpr uint64_t kSlots = 1 << 24;
constexpr uint64_t kSerials = (1 << 29) - 1;
// What a tensor costs beside its data, so that floods of tiny ones are swept too.
constexpr int64_t kBookkeepingBytes = 1024;

std::atomic<uint64_t> nextSerial{0};

// A view is charged for all that it keeps alive, unless something else holds that too.
int64_t bytesHeld(const at::Tensor& tensor) {
  if (!tensor.has_storage() || tensor.is_meta()) return 0;
  const auto storageBytes = static_cast<int64_t>(tensor.storage().nbytes());
  if (tensor.storage().use_count() == 1) return storageBytes;
  return std::min(tensor.numel(), storageBytes / tensor.element_size()) * tensor.element_size();
}

}  // namespace

double TensorTable::add(at::Tensor tensor) {
  if (vacant_.empty()) {
    TORCH_CHECK(entries_.size() < kSlots, "too many live tensors; end the tidy() scope sooner");
    vacant_.push_back(entries_.size());
    entries_.emplace_back();
  }
  const uint32_t slot = vacant_.back();
  vacant_.pop_back();
  const uint64_t serial = nextSerial.fetch_add(1, std::memory_order_relaxed) % kSerials + 1;
  entries_[slot].tensor = std::move(tensor);
  return entries_[slot].handle = static_cast<double>(serial * kSlots + slot);
}

TensorTable::Entry& TensorTable::entry(double handle) {
  const bool inRange = handle >= kSlots && handle < 0x1p53;
  const uint64_t slot = inRange ? static_cast<uint64_t>(handle) % kSlots : kSlots;
  TORCH_CHECK(slot < entries_.size() && entries_[slot].handle == handle,
              "this tensor was freed, or belongs to another thread; send its data() between workers");
  return entries_[slot];
}

void TensorTable::vacate(Entry& entry) {
  watchedBytes_ -= entry.watchedBytes;
  entry = Entry{};
  vacant_.push_back(&entry - entries_.data());
}

void TensorTable::watch(double handle, Napi::Object owner) {
  Entry& watched = entry(handle);
  if (!watched.owner.IsEmpty()) return;
  watched.owner = Napi::Weak(owner);
  watched.watchedBytes = bytesHeld(watched.tensor) + kBookkeepingBytes;
  watchedBytes_ += watched.watchedBytes;
}

void TensorTable::sweep() {
  for (Entry& candidate : entries_) {
    if (!candidate.owner.IsEmpty() && candidate.owner.Value().IsEmpty()) vacate(candidate);
  }
}

int64_t TensorTable::storageBytes() const {
  std::unordered_set<const c10::StorageImpl*> seen;
  int64_t bytes = 0;
  for (const Entry& live : entries_) {
    if (!live.tensor.defined() || !live.tensor.has_storage() || live.tensor.is_meta()) continue;
    const c10::Storage& storage = live.tensor.storage();
    if (seen.insert(storage.unsafeGetStorageImpl()).second) bytes += storage.nbytes();
  }
  return bytes;
}

}  // namespace sparsetorch
