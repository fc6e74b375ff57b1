#pragma once

#include <napi.h>

#include "runtime/source.h"

namespace sparsetorch::runtime {

/// From `ProgramSource` in lib/runtime/addon.ts. Tensors in memory stay JavaScript's.
ProgramSource read_source(Napi::Object given);

}  // namespace sparsetorch::runtime
