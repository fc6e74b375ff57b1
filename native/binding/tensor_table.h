#pragma once

#include <ATen/core/Tensor.h>
#include <napi.h>

#include <cstdint>
#include <vector>

namespace sparsetorch {

// The tensors of one Node environment. JavaScript holds handles: a slot number under a
// process-wide serial number, so a stale handle or another worker's never matches.
class TensorTable {
 public:
  double add(at::Tensor tensor);
  const at::Tensor& get(double handle) { return entry(handle).tensor; }
  void replace(double handle, at::Tensor tensor) { entry(handle).tensor = std::move(tensor); }
  void release(double handle) { vacate(entry(handle)); }

  // Ties the tensor's life to a JavaScript object, for sweep() to notice its collection.
  void watch(double handle, Napi::Object owner);
  void sweep();

  int64_t watchedBytes() const { return watchedBytes_; }
  size_t size() const { return entries_.size() - vacant_.size(); }
  // Storage that several handles share counts once.
  int64_t storageBytes() const;

 private:
  struct Entry {
    double handle = 0;
    at::Tensor tensor;
    Napi::ObjectReference owner;
    int64_t watchedBytes = 0;
  };

  Entry& entry(double handle);
  void vacate(Entry& entry);

  std::vector<Entry> entries_;
  std::vector<uint32_t> vacant_;
  int64_t watchedBytes_ = 0;
};

}  // namespace sparsetorch
