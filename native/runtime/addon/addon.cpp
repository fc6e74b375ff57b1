// The runtime's door to JavaScript. lib/runtime/addon.ts describes its functions.
#include <napi.h>

#include <functional>
#include <memory>

#include "runtime/addon/read_source.h"
#include "runtime/executor.h"

namespace sparsetorch::runtime {
namespace {

/// Empty once closed. A run in progress keeps its own share.
using Handle = std::shared_ptr<Executor>;

/// Settles a promise with `convert(work())`, of which only `convert` runs on the main thread.
template <typename Result>
class Job : public Napi::AsyncWorker {
 public:
  using Convert = Napi::Value (*)(Napi::Env, Result&);

  /// `needed` is kept from the garbage collector meanwhile.
  static Napi::Value start(Napi::Object needed, std::function<Result()> work, Convert convert) {
    // Node deletes a worker when it has finished.
    auto* job = new Job(needed, std::move(work), convert);
    job->Queue();
    return job->deferred_.Promise();
  }

 private:
  Job(Napi::Object needed, std::function<Result()> work, Convert convert)
      : AsyncWorker(needed.Env()),
        needed_(Napi::Persistent(needed)),
        deferred_(needed.Env()),
        work_(std::move(work)),
        convert_(convert) {}

  void Execute() override { result_ = work_(); }
  void OnOK() override { deferred_.Resolve(convert_(Env(), result_)); }
  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }

  Napi::ObjectReference needed_;
  Napi::Promise::Deferred deferred_;
  std::function<Result()> work_;
  Convert convert_;
  Result result_;
};

Napi::Object describe_step(Napi::Env env, const Step& step) {
  auto described = Napi::Object::New(env);
  described["isRagged"] = step.shape.is_ragged;
  described["area"] = double(step.shape.area());
  described["width"] = double(step.shape.width);
  if (step.operation != Operation::kLinear) return described;
  described["isSparse"] = step.packed.is_sparse();
  described["workShare"] = step.packed.work_share();
  return described;
}

Napi::Value describe(Napi::Env env, Handle& executor) {
  const Program& program = executor->program();
  auto steps = Napi::Array::New(env);
  for (const Step& step : program.steps) steps[steps.Length()] = describe_step(env, step);
  auto loaded = Napi::Object::New(env);
  loaded["steps"] = steps;
  loaded["instructionSet"] = program.loops.name;
  loaded["handle"] = Napi::External<Handle>::New(env, new Handle(std::move(executor)),
                                                 [](Napi::Env, Handle* handle) { delete handle; });
  return loaded;
}

Napi::Value load(const Napi::CallbackInfo& call) {
  const ProgramSource source = read_source(call[0].ToObject());
  const int threads = int(std::clamp<int64_t>(call[1].ToNumber().Int64Value(), 1, kMostThreads));
  return Job<Handle>::start(
      call[0].ToObject(), [=] { return std::make_shared<Executor>(source, threads); }, describe);
}

Napi::Value load_now(const Napi::CallbackInfo& call) {
  Handle executor = std::make_shared<Executor>(read_source(call[0].ToObject()), 1);
  return describe(call.Env(), executor);
}

Handle& handle_of(Napi::Value value) { return *value.As<Napi::External<Handle>>().Data(); }

std::vector<int32_t> integers_of(Napi::Value value) {
  if (value.IsUndefined()) return {};
  const auto array = value.As<Napi::Int32Array>();
  return {array.Data(), array.Data() + array.ElementLength()};
}

using Results = std::vector<std::vector<float>>;

Napi::Value to_arrays(Napi::Env env, Results& results) {
  auto arrays = Napi::Array::New(env);
  for (const std::vector<float>& values : results) {
    auto array = Napi::Float32Array::New(env, values.size());
    std::copy(values.begin(), values.end(), array.Data());
    arrays[arrays.Length()] = array;
  }
  return arrays;
}

Napi::Value run(const Napi::CallbackInfo& call) {
  const Handle executor = handle_of(call[0]);
  require(executor != nullptr, "the model has been closed");
  const Napi::Object given = call[1].ToObject();
  Batch batch{
      integers_of(given.Get("starts")),
      {integers_of(given.Get("ids")), integers_of(given.Get("types")), integers_of(given.Get("positions"))},
      integers_of(given.Get("unpooled"))};
  const auto inputs = given.Get("inputs").As<Napi::Array>();
  for (uint32_t at = 0; at < inputs.Length(); at++) {
    auto values = inputs.Get(at).As<Napi::Float32Array>();
    batch.inputs.push_back({values.Data(), int64_t(values.ElementLength())});
  }
  const bool times_steps = given.Get("timesSteps").ToBoolean();
  const auto work = [executor, times_steps, batch = std::move(batch)]() mutable {
    executor->check_inputs(batch);
    Results results;
    for (const int64_t size : executor->output_sizes(batch)) results.emplace_back(size);
    for (std::vector<float>& values : results)
      batch.outputs.push_back({values.data(), int64_t(values.size())});
    if (times_steps) batch.step_seconds = results.emplace_back(executor->program().steps.size()).data();
    executor->run(batch);
    return results;
  };
  return Job<Results>::start(given, work, to_arrays);
}

void run_call(Executor& executor, const Call& call) {
  require(call.items >= 1 && call.tokens >= 1 && call.tokens <= INT32_MAX / call.items,
          "the batch is empty or too large");
  Batch batch;
  for (int64_t item = 0; item <= call.items; item++) batch.starts.push_back(int32_t(item * call.tokens));
  batch.inputs.assign(call.inputs, call.inputs + call.input_count);
  batch.outputs.assign(call.outputs, call.outputs + call.output_count);
  executor.check_inputs(batch);
  require(std::ranges::equal(executor.output_sizes(batch), batch.outputs, {}, {}, &Values::count),
          "an output has the wrong size");
  executor.run(batch, call.workers);
}

Napi::Value entry_of(const Napi::CallbackInfo& call) {
  auto* entry =
      new Entry{.owner = new Handle(handle_of(call[0])),
                .retain = [](void* owner) -> void* { return new Handle(*static_cast<Handle*>(owner)); },
                .release = [](void* owner) { delete static_cast<Handle*>(owner); },
                .run = [](void* owner, const Call& given) -> const char* {
                  thread_local std::string problem;
                  try {
                    run_call(**static_cast<Handle*>(owner), given);
                    return nullptr;
                  } catch (const std::exception& error) {
                    problem = error.what();
                    return problem.c_str();
                  }
                }};
  return Napi::External<Entry>::New(call.Env(), entry, [](Napi::Env, Entry* own) {
    own->release(own->owner);
    delete own;
  });
}

Napi::Value close_model(const Napi::CallbackInfo& call) {
  handle_of(call[0]).reset();
  return call.Env().Undefined();
}

/// Turns the runtime's own exceptions into JavaScript's.
template <Napi::Value (*Function)(const Napi::CallbackInfo&)>
Napi::Value guarded(const Napi::CallbackInfo& call) {
  try {
    return Function(call);
  } catch (const Napi::Error&) {
    throw;
  } catch (const std::exception& error) {
    throw Napi::Error::New(call.Env(), error.what());
  }
}

}  // namespace

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports["load"] = Napi::Function::New(env, guarded<load>);
  exports["loadNow"] = Napi::Function::New(env, guarded<load_now>);
  exports["run"] = Napi::Function::New(env, guarded<run>);
  exports["entryOf"] = Napi::Function::New(env, guarded<entry_of>);
  exports["close"] = Napi::Function::New(env, guarded<close_model>);
  return exports;
}

}  // namespace sparsetorch::runtime

using sparsetorch::runtime::initialize;
NODE_API_MODULE(sparsetorch_runtime, initialize)
