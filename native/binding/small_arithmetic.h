#pragma once

#include <ATen/core/operator_name.h>
#include <ATen/core/stack.h>

namespace sparsetorch {

// Puts an operator's result in place of its arguments. False leaves them, for libtorch.
using Shortcut = bool (*)(torch::jit::Stack&);

// Null for all but the four basic operations on two tensors.
Shortcut shortcutFor(const c10::OperatorName& name);

}  // namespace sparsetorch
