#include <napi.h>

#include "binding/state.h"
#include "kernels/support/allocator.h"

static Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  using namespace sparsetorch;
  installCachingAllocator();
  env.SetInstanceData(new State);
  exportOperators(exports);
  exportTensors(exports);
  exportAutograd(exports);
  exportPrograms(exports);
  exportCollectives(exports);
  exportScripts(exports);
  exportRuntime(exports);
  return exports;
}

NODE_API_MODULE(sparsetorch, initialize)
