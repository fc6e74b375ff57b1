#include <c10/core/GradMode.h>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"
#include "distributed/backend.h"

namespace sparsetorch {
namespace {

Napi::Value joinRanks(const Napi::CallbackInfo& info) {
  const auto given = info[0].As<Napi::Object>();
  const auto number = [&](const char* key) { return static_cast<int>(toInteger(given.Get(key))); };
  State::of(info.Env()).backends = std::make_shared<Backends>(
      connectRanks({toString(given.Get("host")), static_cast<uint16_t>(number("port")), number("rank"),
                    number("size"), toBool(given.Get("servesStore")), toString(given.Get("attempt")),
                    toString(given.Get("interface")), std::chrono::milliseconds(number("timeoutMs"))}));
  return info.Env().Undefined();
}

// Starts one collective for each tensor, in place, and waits for them all.
template <typename Start>
Napi::Value runCollectives(const Napi::CallbackInfo& info, Start start) {
  State& state = State::of(info.Env());
  TORCH_CHECK(state.backends, "this process has joined no ranks");
  const c10::NoGradGuard noGrad;
  std::vector<c10::intrusive_ptr<c10d::Work>> running;
  for (const at::Tensor& tensor : toIValue(state, info[0], *c10::ListType::ofTensors()).toTensorVector()) {
    std::vector<at::Tensor> alone{tensor};
    running.push_back(start(state.backends->serving(tensor), alone));
  }
  for (const auto& work : running) work->wait();
  return info.Env().Undefined();
}

Napi::Value allReduce(const Napi::CallbackInfo& info) {
  c10d::AllreduceOptions options;
  options.reduceOp = toString(info[1]) == "max" ? c10d::ReduceOp::MAX : c10d::ReduceOp::SUM;
  return runCollectives(
      info, [&](c10d::Backend& backend, auto& tensors) { return backend.allreduce(tensors, options); });
}

Napi::Value broadcastFrom(const Napi::CallbackInfo& info) {
  c10d::BroadcastOptions options;
  options.rootRank = toInteger(info[1]);
  return runCollectives(
      info, [&](c10d::Backend& backend, auto& tensors) { return backend.broadcast(tensors, options); });
}

}  // namespace

void exportCollectives(Napi::Object exports) {
  exportFunction<joinRanks>(exports, "joinRanks");
  exportFunction<allReduce>(exports, "allReduce");
  exportFunction<broadcastFrom>(exports, "broadcast");
}

}  // namespace sparsetorch
