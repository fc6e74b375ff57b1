#include <ATen/autocast_mode.h>
#include <ATen/ops/empty_like.h>
#include <c10/core/GradMode.h>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"

namespace sparsetorch {
namespace {

at::Tensor toOptionalTensor(Napi::Value value) { return value.IsNull() ? at::Tensor() : toTensor(value); }

Napi::Value runBackward(const Napi::CallbackInfo& info) {
  toTensor(info[0]).backward(toOptionalTensor(info[1]), toBool(info[2]));
  return info.Env().Undefined();
}

// Answers with the second argument when that handle already stands for the gradient.
Napi::Value gradOf(const Napi::CallbackInfo& info) {
  const at::Tensor grad = toTensor(info[0]).mutable_grad();
  if (grad.defined() && grad.is_same(toOptionalTensor(info[1]))) return info[1];
  return toJs(State::of(info.Env()), info.Env(), grad);
}

Napi::Value setGrad(const Napi::CallbackInfo& info) {
  const at::Tensor tensor = toTensor(info[0]);
  at::Tensor grad = toOptionalTensor(info[1]);
  if (grad.defined()) {
    TORCH_CHECK(grad.sizes() == tensor.sizes() && grad.options().type_equal(tensor.options()),
                "a gradient must match its tensor, ", tensor.toString(), tensor.sizes(), ", but got ",
                grad.toString(), grad.sizes());
    // Fused optimizers walk a parameter and its gradient as flat memory.
    grad = at::empty_like(tensor).copy_(grad.detach());
  }
  tensor.mutable_grad() = grad;
  return info.Env().Undefined();
}

Napi::Value requiresGrad(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), toTensor(info[0]).requires_grad());
}

Napi::Value setRequiresGrad(const Napi::CallbackInfo& info) {
  toTensor(info[0]).requires_grad_(toBool(info[1]));
  return info.Env().Undefined();
}

// Returns the mode that it replaced.
Napi::Value setGradEnabled(const Napi::CallbackInfo& info) {
  const bool before = c10::GradMode::is_enabled();
  c10::GradMode::set_enabled(toBool(info[0]));
  return Napi::Boolean::New(info.Env(), before);
}

Napi::Value setAutocast(const Napi::CallbackInfo& info) {
  const c10::DeviceType device = c10::Device(toString(info[0])).type();
  at::autocast::set_autocast_dtype(device, at::kBFloat16);
  at::autocast::set_autocast_enabled(device, toBool(info[1]));
  // The cache holds weights as they were cast, and the next step changes them.
  at::autocast::clear_cache();
  return info.Env().Undefined();
}

}  // namespace

void exportAutograd(Napi::Object exports) {
  exportFunction<runBackward>(exports, "backward");
  exportFunction<gradOf>(exports, "grad");
  exportFunction<setGrad>(exports, "setGrad");
  exportFunction<requiresGrad>(exports, "requiresGrad");
  exportFunction<setRequiresGrad>(exports, "setRequiresGrad");
  exportFunction<setAutocast>(exports, "setAutocast");
  exportFunction<setGradEnabled>(exports, "setGradEnabled");
}

}  // namespace sparsetorch
