#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/ivalue.h>

#include "kernels/cpu/loops.h"

namespace sparsetorch {

// Draws the seeds of one dropout mask.
Dropping drawDropping(double p, const std::optional<at::Generator>& generator);

// For keeping in autograd's context.
c10::IValue saveDropping(const Dropping& dropping);
Dropping restoreDropping(const c10::IValue& saved);

}  // namespace sparsetorch
