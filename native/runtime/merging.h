// Lets a convolution do the work of the steps around it, which for few channels is most of its time.
#pragma once

#include "runtime/program.h"

namespace sparsetorch::runtime {

/// A convolution takes in the 2 x 2 max pool after it, and reads the caller's images where they are.
void merge_steps(Program& program);

}  // namespace sparsetorch::runtime
