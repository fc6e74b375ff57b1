// Compiled once for each instruction set. Nothing here may instantiate a template or inline
// function of a library: the linker could hand its AVX-512 copy to every caller.
#include "kernels/cpu/loops.h"

#include "kernels/cpu/dropout_loop.h"
#include "kernels/cpu/pruning_loops.h"
#include "kernels/cpu/quantization_loops.h"

#define SPARSETORCH_QUOTE(name) #name
#define SPARSETORCH_NAME(name) SPARSETORCH_QUOTE(name)

namespace sparsetorch::SPARSETORCH_ISA {

const Loops kLoops = {
    .name = SPARSETORCH_NAME(SPARSETORCH_ISA),
    .grdaStep = grdaStep,
    .maskedAdamStep = maskedAdamStep,
    .applyMask = applyMask,
    .countHighDigits = countHighDigits,
    .countLowDigits = countLowDigits,
    .maskAbove = maskAbove,
    .maskOutside = maskOutside,
    .minMax = minMax,
    .fakeQuantize = fakeQuantize,
    .selectOrZero = selectOrZero,
    .roundingErrors = roundingErrors,
    .compensate = compensate,
    .drop = drop,
};

}  // namespace sparsetorch::SPARSETORCH_ISA
