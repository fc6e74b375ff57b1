#pragma once

#include "runtime/loops.h"

namespace sparsetorch::runtime {

/// The widest loops that this CPU can run, among those that `allowed` lists with commas. Null allows all.
const Loops& widest_loops(const char* allowed);

}  // namespace sparsetorch::runtime
