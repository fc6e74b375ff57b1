#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/function_schema.h>
#include <ATen/core/stack.h>
#include <napi.h>

#include <functional>
#include <optional>
#include <vector>

#include "binding/small_arithmetic.h"
#include "binding/tensor_table.h"

namespace sparsetorch {

struct Backends;

struct Operator {
  c10::FunctionSchema schema;
  std::function<void(torch::jit::Stack&)> run;
  // An in-place operator returns its first argument, which needs no second handle.
  bool returnsSelf;
  // It only computes a new tensor from its arguments.
  bool isPure = false;
  Shortcut shortcut = nullptr;
};

// All that belongs to one Node environment: the main thread, or one worker.
struct State {
  TensorTable tensors;
  std::vector<Operator> operators;
  // Set in workers, so that seeding one thread does not disturb another.
  std::optional<at::Generator> ownGenerator;
  // Set once this process has joined other ranks.
  std::shared_ptr<Backends> backends;

  static State& of(Napi::Env env) { return *env.GetInstanceData<State>(); }
};

void exportOperators(Napi::Object exports);
void exportTensors(Napi::Object exports);
void exportAutograd(Napi::Object exports);
void exportPrograms(Napi::Object exports);
void exportCollectives(Napi::Object exports);
void exportScripts(Napi::Object exports);
void exportRuntime(Napi::Object exports);

}  // namespace sparsetorch
