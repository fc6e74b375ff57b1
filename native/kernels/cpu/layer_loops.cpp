// Compiled once for each instruction set, under the same rule as loops.cpp.
#include "kernels/cpu/attention_loop.h"
#include "kernels/cpu/layer_loop.h"
#include "kernels/cpu/winograd_loop.h"

namespace sparsetorch::SPARSETORCH_ISA {

const LayerLoops kLayerLoops = {
    .multiply = multiply,
    .attend = attend,
    .attendBackward = attendBackward,
    .transformTile = transformTile,

};

}  // namespace sparsetorch::SPARSETORCH_ISA
