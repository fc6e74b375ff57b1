#pragma once

#include <c10/util/Exception.h>
#include <napi.h>

#include <stdexcept>
#include <string>

namespace sparsetorch {

// A JavaScript value of the wrong type; it surfaces as a TypeError.
struct WrongType : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// The one place that turns the C++ exception in flight into a JavaScript error.
[[noreturn]] void rethrowToJs(Napi::Env env, const std::string& context = "");

using Callback = Napi::Value (*)(const Napi::CallbackInfo&);

template <Callback callback>
Napi::Value guarded(const Napi::CallbackInfo& info) {
  try {
    return callback(info);
  } catch (...) {
    rethrowToJs(info.Env());
  }
}

template <Callback callback>
void exportFunction(Napi::Object exports, const char* name) {
  constexpr Callback function = guarded<callback>;
  exports.Set(name, Napi::Function::New<function>(exports.Env(), name));
}

}  // namespace sparsetorch
