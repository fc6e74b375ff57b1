// A list of operator calls that runs without JavaScript, and so also on another thread.
#include <ATen/Parallel.h>
#include <c10/core/GradMode.h>

#include <algorithm>
#include <memory>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"
#include "kernels/compiled/section.h"

namespace sparsetorch {
namespace {

using Registers = std::vector<at::Tensor>;
using Operand = std::function<c10::IValue(const Registers&)>;

struct Instruction {
  std::function<void(torch::jit::Stack&)> run;
  std::vector<Operand> operands;
  std::vector<int64_t> results;
  std::vector<int64_t> dtypes;
  // The registers that nothing reads afterwards.
  std::vector<int64_t> frees;
};

struct Program {
  std::vector<Instruction> instructions;
  std::vector<int64_t> outputs;
  int64_t registers = 0;

  Registers run(Registers values) const {
    const c10::NoGradGuard noGrad;
    values.resize(registers);
    torch::jit::Stack stack;
    for (const Instruction& instruction : instructions) {
      for (const Operand& operand : instruction.operands) stack.push_back(operand(values));
      instruction.run(stack);
      size_t next = 0;
      const auto keep = [&](const at::Tensor& tensor) {
        const auto dtype = static_cast<at::ScalarType>(instruction.dtypes.at(next));
        values.at(instruction.results.at(next++)) = tensor.scalar_type() == dtype ? tensor : tensor.to(dtype);
      };
      for (const c10::IValue& result : stack) {
        if (result.isTensor() && result.toTensor().defined()) keep(result.toTensor());
        if (result.isTensorList()) std::ranges::for_each(result.toTensorVector(), keep);
      }
      TORCH_CHECK(next == instruction.results.size(), "an operator gave too few results");
      stack.clear();
      for (const int64_t index : instruction.frees) values.at(index).reset();
    }
    Registers results;
    for (const int64_t index : outputs) results.push_back(values.at(index));
    return results;
  }
};

using SharedProgram = std::shared_ptr<const Program>;

template <typename Visit>
void forEachItem(Napi::Value list, Visit visit) {
  const auto array = list.As<Napi::Array>();
  for (uint32_t i = 0; i < array.Length(); ++i) visit(array.Get(i).As<Napi::Object>(), i);
}

// See `Operand` in lib/tensor/native.ts.
Operand operandFrom(State& state, Napi::Object given, c10::TypePtr type, int repeat) {
  if (given.Has("constant"))
    return
        [value = toIValue(state, given.Get("constant"), *type, repeat)](const Registers&) { return value; };
  if (given.Has("register"))
    return [index = toInteger(given.Get("register"))](const Registers& values) { return values.at(index); };
  if (type->kind() == c10::OptionalType::Kind) type = type->containedType(0);
  if (given.Has("items")) {
    c10::TypePtr element = type->containedType(0);
    if (element->kind() == c10::SymIntType::Kind) element = c10::IntType::get();
    std::vector<Operand> items;
    forEachItem(given.Get("items"),
                [&](Napi::Object item, uint32_t) { items.push_back(operandFrom(state, item, element, 1)); });
    return [items, element](const Registers& values) {
      c10::impl::GenericList list(element);
      for (const Operand& item : items) list.push_back(item(values));
      return list;
    };
  }
  return [sources = toIntegers(given.Get("registers")), axes = toIntegers(given.Get("axes")),
          factor = toInteger(given.Get("factor")), offset = toInteger(given.Get("offset")),
          most = toInteger(given.Get("most")),
          isFloat = type->kind() == c10::FloatType::Kind](const Registers& values) {
    int64_t size = factor;
    for (size_t i = 0; i < sources.size(); ++i) size *= values.at(sources[i]).size(axes.at(i));
    size = std::min(size + offset, most);
    return isFloat ? c10::IValue(static_cast<double>(size)) : c10::IValue(size);
  };
}

Napi::Value createProgram(const Napi::CallbackInfo& info) {
  State& state = State::of(info.Env());
  Program program{{}, toIntegers(info[1]), toInteger(info[2])};
  forEachItem(info[0], [&](Napi::Object given, uint32_t) {
    const Operator& op = state.operators.at(toInteger(given.Get("operator")));
    Instruction instruction{op.run,
                            {},
                            toIntegers(given.Get("results")),
                            toIntegers(given.Get("dtypes")),
                            toIntegers(given.Get("frees"))};
    forEachItem(given.Get("operands"), [&](Napi::Object operand, uint32_t index) {
      const c10::Argument& parameter = op.schema.arguments().at(index);
      instruction.operands.push_back(
          operandFrom(state, operand, parameter.type(), parameter.N().value_or(1)));
    });
    program.instructions.push_back(std::move(instruction));
  });
  return Napi::External<SharedProgram>::New(info.Env(),
                                            new SharedProgram(std::make_shared<Program>(std::move(program))),
                                            [](Napi::Env, SharedProgram* shared) { delete shared; });
}

const SharedProgram& programIn(const Napi::CallbackInfo& info) {
  return *info[0].As<Napi::External<SharedProgram>>().Data();
}

Registers inputsIn(const Napi::CallbackInfo& info) {
  return toIValue(State::of(info.Env()), info[1], *c10::ListType::ofTensors()).toTensorVector();
}

Napi::Value runProgram(const Napi::CallbackInfo& info) {
  return toJs(State::of(info.Env()), info.Env(), programIn(info)->run(inputsIn(info)));
}

class ProgramWorker : public Napi::AsyncWorker {
 public:
  explicit ProgramWorker(const Napi::CallbackInfo& info)
      : AsyncWorker(info.Env()), deferred_(info.Env()), program_(programIn(info)), values_(inputsIn(info)) {}

  Napi::Promise promise() const { return deferred_.Promise(); }

 private:
  void Execute() override {
    try {
      // The number of threads belongs to each calling thread.
      at::init_num_threads();
      values_ = program_->run(std::move(values_));
    } catch (const std::exception& error) {
      SetError(error.what());
    }
  }

  void OnOK() override { deferred_.Resolve(toJs(State::of(Env()), Env(), values_)); }
  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::Promise::Deferred deferred_;
  SharedProgram program_;
  Registers values_;
};

Napi::Value startProgram(const Napi::CallbackInfo& info) {
  // A worker deletes itself when it is done.
  auto* worker = new ProgramWorker(info);
  worker->Queue();
  return worker->promise();
}

Napi::Value adoptSection(const Napi::CallbackInfo& info) {
  return toJs(State::of(info.Env()), info.Env(),
              boxSection(*info[0].As<Napi::External<runtime::Entry>>().Data()));
}

}  // namespace

void exportPrograms(Napi::Object exports) {
  exportFunction<adoptSection>(exports, "adoptSection");
  exportFunction<createProgram>(exports, "createProgram");
  exportFunction<runProgram>(exports, "runProgram");
  exportFunction<startProgram>(exports, "startProgram");
}

}  // namespace sparsetorch
