// How libtorch's addon runs a model of this one's. The two may come from different compilers, so this is
// plain data.
#pragma once

#include "runtime/engine.h"

namespace sparsetorch::runtime {

struct Entry {
  void* owner;
  /// Gives a further owner, which keeps the model until it is released.
  void* (*retain)(void* owner);
  void (*release)(void* owner);
  /// As `sparsetorch_run`.
  sparsetorch_status (*run)(void* owner, const sparsetorch_batch* batch, sparsetorch_error* error);
};

}  // namespace sparsetorch::runtime
