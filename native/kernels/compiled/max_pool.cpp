// Max pooling of planes, for compile(). libtorch's is quick only when channels come last.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "kernels/support/panel_work.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

at::Tensor poolPlanes(const at::Tensor& given, at::IntArrayRef kernel, at::IntArrayRef stride,
                      at::IntArrayRef padding) {
  TORCH_CHECK(isCpuFloat(given) && given.dim() == 4, "it takes a 4-D float32 tensor");
  const auto sizeAlong = [&](int axis) {
    const int64_t room = given.size(2 + axis) + 2 * padding.at(axis) - kernel.at(axis);
    TORCH_CHECK(room >= 0 && kernel[axis] > 0 && stride.at(axis) > 0 && padding[axis] >= 0,
                "the window does not fit the input");
    return room / stride[axis] + 1;
  };
  const at::Tensor input = given.contiguous();
  const at::Tensor output = at::empty({input.size(0), input.size(1), sizeAlong(0), sizeAlong(1)}, at::kFloat);
  const Pooling pooling{input.size(2), input.size(3), output.size(2), output.size(3), kernel[0],
                        kernel[1],     stride[0],     stride[1],      padding[0],     padding[1]};
  const float* planes = input.const_data_ptr<float>();
  float* out = output.data_ptr<float>();
  const int64_t area = pooling.height * pooling.width;
  runTasks(input.size(0) * input.size(1), 16.0 * area, [&](int64_t plane) {
    layerLoops().poolPlane(planes + plane * area, pooling,
                           out + plane * pooling.outputHeight * pooling.outputWidth,
                           scratchRows((pooling.width + 2 * pooling.padLeft) / kPanel + 2));
  });
  return output;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("pool_planes(Tensor input, int[2] kernel, int[2] stride, int[2] padding) -> Tensor",
              poolPlanes);
}

}  // namespace sparsetorch
