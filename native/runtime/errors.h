#pragma once

#include <stdexcept>
#include <string>

#include "runtime/engine.h"

namespace sparsetorch::runtime {

struct Failure : std::runtime_error {
  Failure(sparsetorch_status given, const char* message) : std::runtime_error(message), status(given) {}

  sparsetorch_status status;
};

/// Stands for a damaged file while a model loads, and for a wrong input while it runs.
constexpr sparsetorch_status kRefused = SPARSETORCH_DAMAGED;

#if defined(__wasm__)
/// This build has no exceptions. The host throws one of its own, which runs no destructor.
[[noreturn]] __attribute__((import_module("host"), import_name("fail"))) void fail(sparsetorch_status status,
                                                                                   const char* message);
#else
[[noreturn]] inline void fail(sparsetorch_status status, const char* message) {
  throw Failure(status, message);
}
#endif

/// For a damaged file or a wrong input.
[[noreturn]] inline void refuse(const std::string& problem) { fail(kRefused, problem.c_str()); }

/// For a file that needs a later engine.
[[noreturn]] inline void lack(const std::string& feature) { fail(SPARSETORCH_UNSUPPORTED, feature.c_str()); }

inline void require(bool holds, const char* problem) {
  if (!holds) fail(kRefused, problem);
}

}  // namespace sparsetorch::runtime
