#include "runtime/merging.h"

#include <algorithm>

namespace sparsetorch::runtime {
namespace {

/// Calls `visit` on every place that names a step.
template <typename Visit>
void for_each_use(Program& program, const Visit& visit) {
  for (Step& step : program.steps) {
    for (int64_t& input : step.inputs) visit(input);
    for (PostOpSource& post_op : step.post_ops) {
      if (post_op.input) visit(*post_op.input);
    }
  }
  for (Output& output : program.outputs) visit(output.step);
}

bool is_two_by_two(const Window& window) {
  return std::ranges::all_of(std::array{0, 1}, [&](int axis) {
    return window.kernel[axis] == 2 && window.stride[axis] == 2 && window.padding[axis] == 0 &&
           window.dilation[axis] == 1;
  });
}

/// True if the largest sum gives the largest result.
bool keeps_order(const Step& layer) {
  const auto is_rising = [](const PostOpSource& post_op) {
    return post_op.kind == PostOpKind::kClamp ||
           (post_op.kind == PostOpKind::kQuantize && post_op.numbers[0] > 0);
  };
  return std::ranges::all_of(layer.post_ops, is_rising) &&
         std::ranges::all_of(layer.scale_values, [](float scale) { return scale >= 0; });
}

bool is_convolution(const Step& step) { return step.operation == Operation::kLinear && step.window; }

}  // namespace

void merge_steps(Program& program) {
  std::vector<int64_t> uses(program.steps.size());
  for_each_use(program, [&](int64_t step) { uses[step]++; });
  size_t inputs = 0;
  for (size_t at = 0; at < program.steps.size(); at++) {
    Step& step = program.steps[at];
    if (step.operation == Operation::kInput) step.input_number = inputs++;
    if (step.inputs.size() != 1 || uses[step.inputs[0]] != 1) continue;
    const int64_t position = step.inputs[0];
    Step& before = program.steps[position];
    if (is_convolution(step) && !step.is_int8() && before.operation == Operation::kInput) {
      before.is_absorbed = before.post_ops.empty();
    }
    const bool can_pool =
        is_convolution(before) && !before.is_pooled && !before.packed.is_sparse() && keeps_order(before);
    if (step.operation != Operation::kMaxPool || !is_two_by_two(*step.window) || !can_pool) continue;
    before.is_pooled = true;
    before.shape = step.shape;
    step.operation = Operation::kMap;
    step.window.reset();
    if (!step.post_ops.empty()) continue;
    step.is_absorbed = true;
    step.inputs.clear();
    uses[position] = uses[at];
    for_each_use(program, [&](int64_t& use) { use = use == int64_t(at) ? position : use; });
  }
}

}  // namespace sparsetorch::runtime
