// Compiled once for each instruction set, whose name is SPARSETORCH_ISA.
#include "runtime/loops/dense.h"
#include "runtime/loops/integer_attention.h"
#include "runtime/loops/rows.h"
#include "runtime/loops/sparse.h"
#include "runtime/loops/windows.h"

namespace sparsetorch::runtime {

#define LOOPS_CALLED(isa)                                                                            \
  const Loops isa##_loops = {#isa,    kLanes, kGroup, kDenseKernel, kSparseKernel, kAttentionKernel, \
                             measure, encode, map,    slide,        normalize}
#define LOOPS_OF(isa) LOOPS_CALLED(isa)

LOOPS_OF(SPARSETORCH_ISA);

}  // namespace sparsetorch::runtime
