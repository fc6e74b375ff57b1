// The one door for operators: resolve a name once, then call it boxed.
#include <ATen/core/LegacyTypeDispatch.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <torch/csrc/jit/runtime/operator.h>

#include <algorithm>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"

namespace sparsetorch {
namespace {

bool returnsFirstArgument(const c10::FunctionSchema& schema) {
  if (schema.returns().size() != 1 || schema.arguments().empty()) return false;
  const c10::AliasInfo* result = schema.returns()[0].alias_info();
  const c10::AliasInfo* first = schema.arguments()[0].alias_info();
  return result && first && result->isWrite() && *result == *first;
}

bool isPure(const c10::OperatorHandle& op) {
  return op.hasTag(at::Tag::pointwise) && !op.schema().is_mutable() &&
         op.schema().name().starts_with("aten::");
}

bool mayNeedGradient(const c10::IValue& argument) {
  return argument.isTensor() ? argument.toTensor().requires_grad() : argument.isList();
}

void run(const Operator& op, torch::jit::Stack& stack) {
  if (op.shortcut && op.shortcut(stack)) return;
  if (!op.isPure || std::ranges::any_of(stack, mayNeedGradient)) return op.run(stack);
  // Autograd's layer takes a tenth of a small call, even when it has nothing to record.
  const at::AutoDispatchBelowAutograd belowAutograd;
  op.run(stack);
}

Napi::Array describeArguments(Napi::Env env, const std::vector<c10::Argument>& arguments) {
  Napi::Array described = Napi::Array::New(env, arguments.size());
  for (uint32_t i = 0; i < arguments.size(); ++i) {
    Napi::Object argument = Napi::Object::New(env);
    argument.Set("name", arguments[i].name());
    argument.Set("type", arguments[i].type()->str());
    if (const auto& fallback = arguments[i].default_value()) {
      argument.Set("fallback", toJs(State::of(env), env, *fallback));
    }
    described.Set(i, argument);
  }
  return described;
}

// TorchScript has operators of its own, such as arithmetic on plain numbers.
Operator findOperator(const c10::OperatorName& name) {
  if (const auto op = c10::Dispatcher::singleton().findSchema(name)) {
    return {op->schema(), [op](torch::jit::Stack& stack) { op->callBoxed(stack); },
            returnsFirstArgument(op->schema()), isPure(*op), shortcutFor(name)};
  }
  const auto op = torch::jit::findOperatorFor(name);
  TORCH_CHECK(op && op->hasOperation() && !op->schema().is_vararg(), "there is no operator ", name, " here");
  return {op->schema(), op->getOperation(), returnsFirstArgument(op->schema())};
}

Napi::Value resolveOperator(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  auto& operators = State::of(env).operators;
  operators.push_back(findOperator({toString(info[0]), toString(info[1])}));
  const c10::FunctionSchema& schema = operators.back().schema;

  Napi::Object resolved = Napi::Object::New(env);
  resolved.Set("id", operators.size() - 1);
  resolved.Set("parameters", describeArguments(env, schema.arguments()));
  resolved.Set("returns", describeArguments(env, schema.returns()));
  resolved.Set("returnsSelf", operators.back().returnsSelf);
  resolved.Set("returnsView", !schema.returns().empty() && schema.returns()[0].alias_info() != nullptr);
  return resolved;
}

bool wantsCpuGenerator(const c10::Argument& parameter, const torch::jit::Stack& earlier) {
  return parameter.name() == "generator" && !earlier.empty() && earlier[0].isTensor() &&
         earlier[0].toTensor().is_cpu();
}

torch::jit::Stack readArguments(State& state, const Operator& op, const Napi::CallbackInfo& info) {
  torch::jit::Stack stack;
  stack.reserve(op.schema.arguments().size());
  for (const c10::Argument& parameter : op.schema.arguments()) {
    const Napi::Value value = info[stack.size() + 1];
    try {
      if (state.ownGenerator && wantsCpuGenerator(parameter, stack)) {
        stack.emplace_back(*state.ownGenerator);
      } else if (parameter.default_value() && value.IsUndefined()) {
        stack.push_back(*parameter.default_value());
      } else {
        stack.push_back(toIValue(state, value, *parameter.type(), parameter.N().value_or(1)));
      }
    } catch (const WrongType& error) {
      throw WrongType("'" + parameter.name() + "' " + error.what());
    }
  }
  return stack;
}

Napi::Value callOperator(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  State& state = State::of(env);
  const Operator& op = state.operators.at(toInteger(info[0]));
  try {
    torch::jit::Stack stack = readArguments(state, op, info);
    run(op, stack);
    if (stack.empty() || op.returnsSelf) return env.Undefined();
    if (stack.size() == 1) return toJs(state, env, std::move(stack[0]));
    return toJs(state, env, c10::ivalue::Tuple::create(std::move(stack)));
  } catch (...) {
    const std::string& name = op.schema.name();
    rethrowToJs(env, name.substr(name.rfind(':') + 1));
  }
}

}  // namespace

void exportOperators(Napi::Object exports) {
  exportFunction<resolveOperator>(exports, "resolve");
  exportFunction<callOperator>(exports, "call");
}

}  // namespace sparsetorch
