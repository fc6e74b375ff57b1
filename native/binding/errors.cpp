#include "binding/errors.h"

namespace sparsetorch {
namespace {

// libtorch appends backtraces and pages of dispatcher tables to some messages.
std::string withoutInternals(std::string message) {
  for (const char* marker : {"\nException raised from", "\nframe #", " This could be because the operator"}) {
    message = message.substr(0, message.find(marker));
  }
  // Some bad inputs, mostly mixed dtypes, get as far as an assertion that names only C++ source.
  if (message.find("INTERNAL ASSERT FAILED") != std::string::npos) {
    return message.substr(0, message.find(": ")) +
           ": libtorch cannot take these arguments; check their dtypes";
  }
  return message;
}

Napi::Error tensorError(Napi::Env env, const std::string& message) {
  Napi::Error error = Napi::Error::New(env, withoutInternals(message));
  error.Set("name", "TensorError");
  return error;
}

}  // namespace

void rethrowToJs(Napi::Env env, const std::string& context) {
  const std::string prefix = context.empty() ? "" : context + ": ";
  try {
    throw;
  } catch (const Napi::Error&) {
    throw;
  } catch (const WrongType& error) {
    throw Napi::TypeError::New(env, prefix + error.what());
  } catch (const c10::Error& error) {
    throw tensorError(env, prefix + error.what_without_backtrace());
  } catch (const std::exception& error) {
    throw tensorError(env, prefix + error.what());
  } catch (...) {
    throw tensorError(env, prefix + "libtorch failed without giving a reason");
  }
}

}  // namespace sparsetorch
