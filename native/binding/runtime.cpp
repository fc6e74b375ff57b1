// Random numbers, threads, and facts about this build.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/Parallel.h>
#include <torch/version.h>

#include <mutex>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"
#include "distributed/backend.h"
#include "kernels/support/shared_cores.h"
#include "kernels/support/tuned.h"

namespace sparsetorch {
namespace {

at::Generator generatorOf(Napi::Env env) {
  return State::of(env).ownGenerator.value_or(at::detail::getDefaultCPUGenerator());
}

Napi::Value useOwnGenerator(const Napi::CallbackInfo& info) {
  State::of(info.Env()).ownGenerator =
      at::detail::createCPUGenerator(c10::detail::getNonDeterministicRandom());
  return info.Env().Undefined();
}

Napi::Value seedGenerator(const Napi::CallbackInfo& info) {
  const auto seed = static_cast<uint64_t>(toInt64(info[0]));
  if (auto& own = State::of(info.Env()).ownGenerator) {
    own->set_current_seed(seed);
  } else {
    at::manual_seed(seed);
  }
  return info.Env().Undefined();
}

Napi::Value rngState(const Napi::CallbackInfo& info) {
  at::Generator generator = generatorOf(info.Env());
  const std::lock_guard lock(generator.mutex());
  return toJs(State::of(info.Env()), info.Env(), generator.get_state());
}

Napi::Value setRngState(const Napi::CallbackInfo& info) {
  at::Generator generator = generatorOf(info.Env());
  const std::lock_guard lock(generator.mutex());
  generator.set_state(toTensor(info[0]));
  return info.Env().Undefined();
}

Napi::Value setThreads(const Napi::CallbackInfo& info) {
  const int64_t threads = toInteger(info[0]);
  TORCH_CHECK(threads >= 1 && threads <= 1024, "the number of threads must be 1 to 1024, but got ", threads);
  at::set_num_threads(static_cast<int>(threads));
  return info.Env().Undefined();
}

Napi::Value describeRuntime(const Napi::CallbackInfo& info) {
  Napi::Object runtime = Napi::Object::New(info.Env());
  runtime.Set("libtorch", TORCH_VERSION);
  runtime.Set("kernels", kernelSetName());
  runtime.Set("instructionSet", std::string(instructionSet()));
  runtime.Set("threads", at::get_num_threads());
  runtime.Set("cudaDevices", at::hasCUDA() ? static_cast<int>(at::detail::getCUDAHooks().deviceCount()) : 0);
  runtime.Set("hasCudaBuild", at::detail::getCUDAHooks().hasCUDART());
  runtime.Set("hasNccl", hasNccl());
  return runtime;
}

}  // namespace

void exportRuntime(Napi::Object exports) {
  watchForSharedCores();
  exportFunction<useOwnGenerator>(exports, "useOwnGenerator");
  exportFunction<seedGenerator>(exports, "manualSeed");
  exportFunction<rngState>(exports, "rngState");
  exportFunction<setRngState>(exports, "setRngState");
  exportFunction<setThreads>(exports, "setThreads");
  exportFunction<describeRuntime>(exports, "runtime");
}

}  // namespace sparsetorch
