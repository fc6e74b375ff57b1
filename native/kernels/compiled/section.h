#pragma once

#include <ATen/core/Tensor.h>

#include "runtime/node/entry.h"

namespace sparsetorch {

// A tensor that owns a program of the runtime's, so that it lives and travels as tensors do.
at::Tensor boxSection(const runtime::Entry& entry);

}  // namespace sparsetorch
