// On a few hundred floats, libtorch spends far longer planning a loop than running it.
#include "binding/small_arithmetic.h"

#include <ATen/EmptyTensor.h>

#include <algorithm>
#include <functional>

#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

constexpr int64_t kMostElements = 256;

bool isSmallAndPlain(const at::Tensor& tensor) {
  return tensor.numel() <= kMostElements && isTunable(tensor) && tensor.is_contiguous() &&
         !tensor.requires_grad() && !tensor.is_neg() && !tensor._is_zerotensor();
}

template <typename Operation>
bool combine(torch::jit::Stack& stack) {
  const at::Tensor& a = stack[0].toTensor();
  const at::Tensor& b = stack[1].toTensor();
  const bool hasAlpha = stack.size() > 2 && !(stack[2].isInt() && stack[2].toInt() == 1);
  if (hasAlpha || !isSmallAndPlain(a) || !isSmallAndPlain(b) || a.sizes() != b.sizes()) return false;

  at::Tensor result = at::detail::empty_cpu(a.sizes(), at::kFloat);
  const auto* left = static_cast<const float*>(a.const_data_ptr());
  const auto* right = static_cast<const float*>(b.const_data_ptr());
  std::transform(left, left + a.numel(), right, static_cast<float*>(result.mutable_data_ptr()), Operation{});
  stack.clear();
  stack.emplace_back(std::move(result));
  return true;
}

}  // namespace

Shortcut shortcutFor(const c10::OperatorName& name) {
  if (name.overload_name != "Tensor") return nullptr;
  if (name.name == "aten::add") return combine<std::plus<>>;
  if (name.name == "aten::sub") return combine<std::minus<>>;
  if (name.name == "aten::mul") return combine<std::multiplies<>>;
  if (name.name == "aten::div") return combine<std::divides<>>;
  return nullptr;
}

}  // namespace sparsetorch
