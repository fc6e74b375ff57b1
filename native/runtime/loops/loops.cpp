// Compiled once for each instruction set, whose name is SPARSETORCH_ISA.
#include "runtime/loops/attention.h"
#include "runtime/loops/products.h"
#include "runtime/loops/rows.h"

#define QUOTED(name) #name
#define LOOPS_CALLED(name) \
  const Loops name##_loops = {QUOTED(name), kPanelWidth, kGroup, quantize, multiply, normalize, attend}
#define LOOPS_OF(isa) LOOPS_CALLED(isa)

namespace sparsetorch::runtime {

LOOPS_OF(SPARSETORCH_ISA);

}  // namespace sparsetorch::runtime
