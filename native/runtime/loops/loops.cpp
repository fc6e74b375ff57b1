// Compiled once for each instruction set, whose name is SPARSETORCH_ISA.
#include "runtime/loops/dense.h"
#include "runtime/loops/integer_attention.h"
#include "runtime/loops/rows.h"
#include "runtime/loops/sparse.h"
#include "runtime/loops/windows.h"

namespace sparsetorch::runtime {
namespace {

void multiply(const Product& product, Range rows, Range strips, float* scratch) {
  const bool is_integer = product.finish.quantizers != nullptr;
  if (product.dense) {
    (is_integer ? multiply_dense<Ints> : multiply_dense<Floats>)(product, rows, strips);
  } else {
    (is_integer ? multiply_sparse<Ints> : multiply_sparse<Floats>)(product, rows, strips, scratch);
  }
}

void attend(const Head& head, float* scratch) {
  (head.operand_quantizers ? attend_in_integers : attend_in_floats)(head, scratch);
}

}  // namespace

#define LOOPS_CALLED(isa)                                                                 \
  const Loops isa##_loops = {#isa,   kLanes,   kPanelWidth, kGroup, kBlockWords, measure, \
                             encode, multiply, map,         slide,  normalize,   attend}
#define LOOPS_OF(isa) LOOPS_CALLED(isa)

LOOPS_OF(SPARSETORCH_ISA);

}  // namespace sparsetorch::runtime
