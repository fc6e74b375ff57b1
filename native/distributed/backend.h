#pragma once

#include <torch/csrc/distributed/c10d/Backend.hpp>

// Connects this process to the other ranks, through libtorch's c10d.
namespace sparsetorch {

struct Rendezvous {
  std::string host;
  uint16_t port;
  int rank, size;
  // False on other ranks than 0, and where the launcher serves the store.
  bool servesStore;
  // Tells a restarted run's keys from the earlier ones.
  std::string attempt;
  // Empty for the interface that leads to `host`.
  std::string interface;
  std::chrono::milliseconds timeout;
};

struct Backends {
  c10::intrusive_ptr<c10d::Backend> gloo;
  // Set where this build has it and there is a GPU.
  c10::intrusive_ptr<c10d::Backend> nccl;

  c10d::Backend& serving(const at::Tensor& tensor) const { return tensor.is_cuda() && nccl ? *nccl : *gloo; }
};

Backends connectRanks(const Rendezvous& rendezvous);
bool hasNccl();

}  // namespace sparsetorch
