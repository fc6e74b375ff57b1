// The runtime's door to JavaScript. Loading and running happen off the main thread.
#include <napi.h>

#include <algorithm>
#include <functional>
#include <memory>

#include "runtime/executor.h"

namespace sparsetorch::runtime {
namespace {

/// Empty once closed. A run in progress keeps its own share.
using Handle = std::shared_ptr<Executor>;

/// The widest loops that this CPU has, and that `widest` allows.
const Loops& choose_loops([[maybe_unused]] const std::string& widest) {
#if defined(__x86_64__)
  const bool has_vnni = __builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
                        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (has_vnni && widest == "vnni") return vnni_loops;
  if (has_avx2 && widest != "baseline") return avx2_loops;
#endif
  return baseline_loops;
}

/// Settles a promise with `convert(work())`, of which only `convert` runs on the main thread.
template <typename Result>
class Job : public Napi::AsyncWorker {
 public:
  using Convert = Napi::Value (*)(Napi::Env, Result&);

  static Napi::Value start(Napi::Env env, std::function<Result()> work, Convert convert) {
    // Node deletes a worker when it has finished.
    auto* job = new Job(env, std::move(work), convert);
    job->Queue();
    return job->deferred_.Promise();
  }

 private:
  Job(Napi::Env env, std::function<Result()> work, Convert convert)
      : AsyncWorker(env), deferred_(env), work_(std::move(work)), convert_(convert) {}

  void Execute() override { result_ = work_(); }
  void OnOK() override { deferred_.Resolve(convert_(Env(), result_)); }
  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::Promise::Deferred deferred_;
  std::function<Result()> work_;
  Convert convert_;
  Result result_;
};

int64_t integer_of(Napi::Value value) { return value.As<Napi::Number>().Int64Value(); }

std::optional<StoredTensor> tensor_of(Napi::Value value) {
  if (value.IsUndefined()) return std::nullopt;
  const auto tensor = value.As<Napi::Object>();
  return StoredTensor{integer_of(tensor.Get("offset")), integer_of(tensor.Get("rows")),
                      integer_of(tensor.Get("columns")), tensor.Get("isInt8").ToBoolean()};
}

template <typename Enum>
Enum choice_of(Napi::Value value, std::initializer_list<const char*> names) {
  if (value.IsUndefined()) return Enum{};
  const auto found = std::find(names.begin(), names.end(), value.ToString().Utf8Value());
  if (found == names.end()) throw Napi::Error::New(value.Env(), "a step has an unknown setting");
  return Enum(found - names.begin());
}

StepSource step_of(Napi::Object given) {
  StepSource step{};
  step.operation =
      choice_of<Operation>(given.Get("op"), {"lookup", "linear", "norm", "attention", "first_tokens"});
  const auto inputs = given.Get("inputs").As<Napi::Array>();
  for (uint32_t at = 0; at < inputs.Length(); at++) step.inputs.push_back(integer_of(inputs.Get(at)));
  if (given.Get("residual").IsNumber()) step.residual = integer_of(given.Get("residual"));
  step.weight = tensor_of(given.Get("weight"));
  step.scales = tensor_of(given.Get("scales"));
  step.bias = tensor_of(given.Get("bias"));
  step.activation =
      choice_of<Activation>(given.Get("activation"), {"none", "relu", "gelu", "gelu_tanh", "silu", "tanh"});
  step.index = choice_of<Index>(given.Get("index"), {"input_ids", "token_type_ids", "positions"});
  if (given.Get("heads").IsNumber()) step.heads = integer_of(given.Get("heads"));
  if (given.Get("epsilon").IsNumber()) step.epsilon = given.Get("epsilon").ToNumber().FloatValue();
  return step;
}

Napi::Value describe(Napi::Env env, Handle& executor) {
  const Program& program = executor->program();
  auto loaded = Napi::Object::New(env);
  loaded["width"] = double(program.steps.back().shape.width);
  loaded["isPerToken"] = program.steps.back().shape.is_per_token;
  loaded["instructionSet"] = program.loops.name;
  loaded["handle"] = Napi::External<Handle>::New(env, new Handle(std::move(executor)),
                                                 [](Napi::Env, Handle* handle) { delete handle; });
  return loaded;
}

/// load(steps, weights file, threads, widest instruction set)
Napi::Value load(const Napi::CallbackInfo& call) {
  const auto given = call[0].As<Napi::Array>();
  std::vector<StepSource> steps;
  for (uint32_t at = 0; at < given.Length(); at++) steps.push_back(step_of(given.Get(at).ToObject()));
  const std::string file = call[1].ToString();
  const int threads = int(std::clamp<int64_t>(integer_of(call[2]), 1, 256));
  const Loops* loops = &choose_loops(call[3].ToString());
  const auto work = [=] { return std::make_shared<Executor>(Program(steps, file, *loops), threads); };
  return Job<Handle>::start(call.Env(), work, describe);
}

Handle& handle_of(Napi::Value value) { return *value.As<Napi::External<Handle>>().Data(); }

std::vector<int32_t> integers_of(Napi::Value value) {
  const auto array = value.As<Napi::Int32Array>();
  return {array.Data(), array.Data() + array.ElementLength()};
}

Napi::Value to_array(Napi::Env env, std::vector<float>& values) {
  auto array = Napi::Float32Array::New(env, values.size());
  std::copy(values.begin(), values.end(), array.Data());
  return array;
}

/// run(handle, starts, ids, types, positions), each array an Int32Array
Napi::Value run(const Napi::CallbackInfo& call) {
  const Handle executor = handle_of(call[0]);
  if (!executor) throw Napi::Error::New(call.Env(), "the model has been closed");
  const Batch batch{{integers_of(call[2]), integers_of(call[3]), integers_of(call[4])}, integers_of(call[1])};
  return Job<std::vector<float>>::start(call.Env(), [=] { return executor->run(batch); }, to_array);
}

void close_model(const Napi::CallbackInfo& call) { handle_of(call[0]).reset(); }

}  // namespace

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports["load"] = Napi::Function::New(env, load);
  exports["run"] = Napi::Function::New(env, run);
  exports["close"] = Napi::Function::New(env, close_model);
  return exports;
}

}  // namespace sparsetorch::runtime

using sparsetorch::runtime::initialize;
NODE_API_MODULE(sparsetorch_runtime, initialize)
