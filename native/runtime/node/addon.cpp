// runtime/engine.h for Node. lib/runtime/engine/engine.ts describes these functions.
#include <napi.h>

#include <memory>

#include "runtime/node/entry.h"
#include "runtime/node/pieces.h"
#include "runtime/node/resampling.h"

namespace sparsetorch::runtime {
namespace {

/// Empty once freed. A run in progress keeps its own share.
using Handle = std::shared_ptr<sparsetorch_model>;

Handle& handle_of(Napi::Value value) { return *value.As<Napi::External<Handle>>().Data(); }

/// One call to the engine. It is made on the main thread, and `work` may then run on any.
struct Call {
  sparsetorch_status status = SPARSETORCH_OK;
  sparsetorch_error error{};

  Napi::Error failure(Napi::Env env) const {
    constexpr const char* kCodes[] = {"ok", "damaged", "unsupported", "bad_input", "no_memory", "fault"};
    Napi::Error thrown = Napi::Error::New(env, error.message);
    thrown.Set("code", kCodes[status]);
    return thrown;
  }
};

class Load : public Call {
 public:
  explicit Load(const Napi::CallbackInfo& call) {
    const auto bytes = call[0].As<Napi::Object>();
    const auto pieces = bytes.Get("pieces").As<Napi::Array>();
    for (uint32_t at = 0; at < pieces.Length(); at++) {
      const auto piece = pieces.Get(at).As<Napi::Uint8Array>();
      pieces_.add({piece.Data(), piece.ByteLength()});
    }
    if (bytes.Get("file").IsObject()) {
      const auto file = bytes.Get("file").As<Napi::Object>();
      pieces_.end_with(file.Get("path").ToString(), file.Get("offset").ToNumber().Int64Value());
    }
    const auto options = call[1].As<Napi::Object>();
    threads_ = options.Get("threads").ToNumber();
    instruction_sets_ = options.Get("instructionSets").ToString();
    kernels_ = options.Get("kernels").ToString();
    skips_checksum_ = options.Get("skipsChecksum").ToBoolean();
    if (options.Get("program").IsString()) program_ = options.Get("program").ToString();
  }

  void work() {
    const sparsetorch_bytes bytes = pieces_.bytes();
    const sparsetorch_options options{threads_, instruction_sets_.c_str(), kernels_.c_str(), skips_checksum_,
                                      program_.c_str()};
    sparsetorch_model* model = nullptr;
    status = sparsetorch_load(&bytes, &options, &model, &error);
    model_ = Handle(model, sparsetorch_free);
  }

  Napi::Value result(Napi::Env env) {
    auto loaded = Napi::Object::New(env);
    loaded["description"] = sparsetorch_describe(model_.get());
    loaded["handle"] = Napi::External<Handle>::New(env, new Handle(std::move(model_)),
                                                   [](Napi::Env, Handle* handle) { delete handle; });
    return loaded;
  }

 private:
  Pieces pieces_;
  int threads_;
  std::string instruction_sets_;
  std::string kernels_;
  bool skips_checksum_;
  std::string program_ = "program";
  Handle model_;
};

/// A view of a typed array, which may be missing.
template <typename View, typename Array>
View view_of(Napi::Value value) {
  if (value.IsUndefined()) return {};
  auto array = value.As<Array>();
  return {array.Data(), int64_t(array.ElementLength())};
}

constexpr auto integers_of = view_of<sparsetorch_integers, Napi::Int32Array>;
constexpr auto floats_of = view_of<sparsetorch_floats, Napi::Float32Array>;

std::vector<sparsetorch_floats> arrays_of(Napi::Value value) {
  const auto list = value.As<Napi::Array>();
  std::vector<sparsetorch_floats> arrays;
  for (uint32_t at = 0; at < list.Length(); at++) arrays.push_back(floats_of(list.Get(at)));
  return arrays;
}

constexpr sparsetorch_workers kOneThread{.threads = 1};

class Run : public Call {
 public:
  explicit Run(const Napi::CallbackInfo& call) : model_(handle_of(call[1])) {
    if (!model_) throw Napi::Error::New(call.Env(), "the model has been closed");
    const auto given = call[0].As<Napi::Object>();
    inputs_ = arrays_of(given.Get("inputs"));
    outputs_ = arrays_of(given.Get("outputs"));
    batch_ = {.starts = integers_of(given.Get("starts")),
              .ids = integers_of(given.Get("ids")),
              .types = integers_of(given.Get("types")),
              .positions = integers_of(given.Get("positions")),
              .unpooled = integers_of(given.Get("unpooled")),
              .inputs = inputs_.data(),
              .input_count = std::ssize(inputs_),
              .outputs = outputs_.data(),
              .output_count = std::ssize(outputs_),
              .step_seconds = floats_of(given.Get("stepSeconds")),
              .workers = given.Get("isAlone").ToBoolean() ? &kOneThread : nullptr};
  }

  void work() { status = sparsetorch_run(model_.get(), &batch_, &error); }
  Napi::Value result(Napi::Env env) { return env.Undefined(); }

 private:
  Handle model_;
  std::vector<sparsetorch_floats> inputs_;
  std::vector<sparsetorch_floats> outputs_;
  sparsetorch_batch batch_;
};

Taps taps_of(Napi::Value value) {
  const auto given = value.As<Napi::Object>();
  const sparsetorch_integers firsts = integers_of(given.Get("firsts"));
  const sparsetorch_floats weights = floats_of(given.Get("weights"));
  return {.length = firsts.count,
          .firsts = firsts.data,
          .counts = integers_of(given.Get("counts")).data,
          .weights = weights.data,
          .stride = weights.count / firsts.count};
}

class Resample : public Call {
 public:
  explicit Resample(const Napi::CallbackInfo& call) {
    const auto given = call[0].As<Napi::Object>();
    const auto image = given.Get("image").As<Napi::Object>();
    job_ = {.bytes = image.Get("bytes").As<Napi::Uint8Array>().Data(),
            .width = image.Get("width").ToNumber().Int64Value(),
            .channels = image.Get("channels").ToNumber().Int64Value(),
            .columns = taps_of(given.Get("columns")),
            .rows = taps_of(given.Get("rows")),
            .factors = floats_of(given.Get("factors")).data,
            .offsets = floats_of(given.Get("offsets")).data,
            .values = floats_of(given.Get("values")).data};
  }

  void work() { resample(job_); }
  Napi::Value result(Napi::Env env) { return env.Undefined(); }

 private:
  Resampling job_;
};

/// Does a call's work off the main thread. Its first argument is kept from the garbage collector meanwhile.
template <typename Work>
class Job : public Napi::AsyncWorker {
 public:
  static Napi::Value start(const Napi::CallbackInfo& call) {
    // Node deletes a worker when it has finished.
    auto* job = new Job(call);
    job->Queue();
    return job->deferred_.Promise();
  }

 private:
  explicit Job(const Napi::CallbackInfo& call)
      : AsyncWorker(call.Env()),
        work_(call),
        arrays_(Napi::Persistent(call[0].ToObject())),
        deferred_(call.Env()) {}

  void Execute() override { work_.work(); }
  void OnError(const Napi::Error& error) override { deferred_.Reject(error.Value()); }
  void OnOK() override {
    if (work_.status != SPARSETORCH_OK) return OnError(work_.failure(Env()));
    deferred_.Resolve(work_.result(Env()));
  }

  Work work_;
  Napi::ObjectReference arrays_;
  Napi::Promise::Deferred deferred_;
};

/// Does a call's work on the main thread.
template <typename Work>
Napi::Value do_now(const Napi::CallbackInfo& call) {
  Work work(call);
  work.work();
  if (work.status != SPARSETORCH_OK) throw work.failure(call.Env());
  return work.result(call.Env());
}

Napi::Value entry_of(const Napi::CallbackInfo& call) {
  auto* entry =
      new Entry{.owner = new Handle(handle_of(call[0])),
                .retain = [](void* owner) -> void* { return new Handle(*static_cast<Handle*>(owner)); },
                .release = [](void* owner) { delete static_cast<Handle*>(owner); },
                .run =
                    [](void* owner, const sparsetorch_batch* batch, sparsetorch_error* error) {
                      return sparsetorch_run(static_cast<Handle*>(owner)->get(), batch, error);
                    }};
  return Napi::External<Entry>::New(call.Env(), entry, [](Napi::Env, Entry* own) {
    own->release(own->owner);
    delete own;
  });
}

void free_model(const Napi::CallbackInfo& call) { handle_of(call[0]).reset(); }

}  // namespace

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports["load"] = Napi::Function::New(env, Job<Load>::start);
  exports["loadNow"] = Napi::Function::New(env, do_now<Load>);
  exports["run"] = Napi::Function::New(env, Job<Run>::start);
  exports["runNow"] = Napi::Function::New(env, do_now<Run>);
  exports["resample"] = Napi::Function::New(env, Job<Resample>::start);
  exports["entryOf"] = Napi::Function::New(env, entry_of);
  exports["free"] = Napi::Function::New(env, free_model);
  return exports;
}

}  // namespace sparsetorch::runtime

using sparsetorch::runtime::initialize;
NODE_API_MODULE(sparsetorch_runtime, initialize)
