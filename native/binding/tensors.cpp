// A tensor's description, its bytes, and its lifetime.
#include <ATen/ops/empty.h>
#include <ATen/ops/from_blob.h>

#include <cstring>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

TensorTable& tableOf(const Napi::CallbackInfo& info) { return State::of(info.Env()).tensors; }

Napi::Uint8Array toByteArray(Napi::Value value) {
  if (!value.IsTypedArray() || value.As<Napi::TypedArray>().TypedArrayType() != napi_uint8_array) {
    throw WrongType("bytes must be a Uint8Array");
  }
  return value.As<Napi::Uint8Array>();
}

at::ScalarType toScalarType(Napi::Value value) {
  const int64_t code = toInteger(value);
  TORCH_CHECK(code >= 0 && code < static_cast<int64_t>(at::ScalarType::Undefined), "unknown dtype ", code);
  return static_cast<at::ScalarType>(code);
}

Napi::Value fromBytes(const Napi::CallbackInfo& info) {
  const at::ScalarType dtype = toScalarType(info[1]);
  const std::vector<int64_t> shape = toIntegers(info[2]);
  const Napi::Uint8Array bytes = toByteArray(info[0]);
  // libtorch assumes that a bool's byte is 0 or 1; a file need not keep to that.
  at::Tensor tensor = at::empty(shape, dtype == at::kBool ? at::kByte : dtype);
  TORCH_CHECK(tensor.nbytes() == bytes.ByteLength(), "shape ", tensor.sizes(), " takes ", tensor.nbytes(),
              " bytes, but got ", bytes.ByteLength());
  if (tensor.nbytes() > 0) std::memcpy(tensor.data_ptr(), bytes.Data(), tensor.nbytes());
  return Napi::Number::New(info.Env(), tableOf(info).add(tensor.to(dtype)));
}

// JavaScript allocates the destination: V8 aborts when an allocation made from here fails.
Napi::Value copyBytes(const Napi::CallbackInfo& info) {
  const at::Tensor tensor = toTensor(info[0]).detach();
  Napi::Uint8Array bytes = toByteArray(info[1]);
  TORCH_CHECK(tensor.nbytes() == bytes.ByteLength(), "the destination has the wrong size");
  if (tensor.nbytes() > 0) at::from_blob(bytes.Data(), tensor.sizes(), tensor.scalar_type()).copy_(tensor);
  return info.Env().Undefined();
}

Napi::Value shapeOf(const Napi::CallbackInfo& info) {
  return toJs(State::of(info.Env()), info.Env(), toTensor(info[0]).sizes());
}

Napi::Value dtypeOf(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), static_cast<int>(toTensor(info[0]).scalar_type()));
}

Napi::Value deviceOf(const Napi::CallbackInfo& info) {
  return Napi::String::New(info.Env(), toTensor(info[0]).device().str());
}

Napi::Value isDense(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), toTensor(info[0]).is_non_overlapping_and_dense());
}

Napi::Value sharesMemory(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), toTensor(info[0]).is_alias_of(toTensor(info[1])));
}

Napi::Value sameLayout(const Napi::CallbackInfo& info) {
  const at::Tensor a = toTensor(info[0]), b = toTensor(info[1]);
  return Napi::Boolean::New(info.Env(), a.scalar_type() == b.scalar_type() && sharesLayout(a, b));
}

Napi::Value detachTensor(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), tableOf(info).add(toTensor(info[0]).detach()));
}

Napi::Value replaceTensor(const Napi::CallbackInfo& info) {
  tableOf(info).replace(toDouble(info[0]), toTensor(info[1]));
  return info.Env().Undefined();
}

Napi::Value releaseTensors(const Napi::CallbackInfo& info) {
  TensorTable& table = tableOf(info);
  for (size_t i = 0; i < info.Length(); ++i) table.release(toDouble(info[i]));
  return info.Env().Undefined();
}

Napi::Value watchTensor(const Napi::CallbackInfo& info) {
  if (!info[1].IsObject()) throw WrongType("a tensor's owner must be an object");
  tableOf(info).watch(toDouble(info[0]), info[1].As<Napi::Object>());
  return Napi::Number::New(info.Env(), tableOf(info).watchedBytes());
}

Napi::Value sweepTensors(const Napi::CallbackInfo& info) {
  tableOf(info).sweep();
  return Napi::Number::New(info.Env(), tableOf(info).watchedBytes());
}

Napi::Value memoryInUse(const Napi::CallbackInfo& info) {
  Napi::Object memory = Napi::Object::New(info.Env());
  memory.Set("tensors", tableOf(info).size());
  memory.Set("bytes", tableOf(info).storageBytes());
  return memory;
}

}  // namespace

void exportTensors(Napi::Object exports) {
  exportFunction<fromBytes>(exports, "fromBytes");
  exportFunction<copyBytes>(exports, "copyBytes");
  exportFunction<shapeOf>(exports, "shape");
  exportFunction<dtypeOf>(exports, "dtype");
  exportFunction<deviceOf>(exports, "device");
  exportFunction<isDense>(exports, "isDense");
  exportFunction<sharesMemory>(exports, "sharesMemory");
  exportFunction<sameLayout>(exports, "sameLayout");
  exportFunction<detachTensor>(exports, "detach");
  exportFunction<replaceTensor>(exports, "replace");
  exportFunction<releaseTensors>(exports, "release");
  exportFunction<watchTensor>(exports, "watch");
  exportFunction<sweepTensors>(exports, "sweep");
  exportFunction<memoryInUse>(exports, "memory");
}

}  // namespace sparsetorch
