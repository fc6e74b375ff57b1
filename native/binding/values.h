#pragma once

#include <ATen/core/ivalue.h>
#include <ATen/core/jit_type.h>
#include <napi.h>

#include "binding/state.h"

// Conversions between JavaScript values and libtorch's. Tensors cross as handles.
namespace sparsetorch {

double toDouble(Napi::Value value);
// At most 2^53: libtorch reads a size below -2^62 as a pointer.
int64_t toInteger(Napi::Value value);
// Takes a bigint too.
int64_t toInt64(Napi::Value value);
bool toBool(Napi::Value value);
std::string toString(Napi::Value value);
std::vector<int64_t> toIntegers(Napi::Value value);
at::Tensor toTensor(Napi::Value handle);

// `repeat` is the N of a schema's `int[N]`, for which one number stands for N equal ones.
c10::IValue toIValue(State& state, Napi::Value value, const c10::Type& type, int repeat = 1);
Napi::Value toJs(State& state, Napi::Env env, c10::IValue value);

}  // namespace sparsetorch
