#pragma once

#include <stdexcept>
#include <string>

namespace sparsetorch::runtime {

/// A damaged file or a wrong input.
struct Refusal : std::runtime_error {
  using std::runtime_error::runtime_error;
};

/// A file that needs a later engine. The message names what it needs.
struct Unsupported : std::runtime_error {
  using std::runtime_error::runtime_error;
};

inline void require(bool holds, const char* problem) {
  if (!holds) throw Refusal(problem);
}

}  // namespace sparsetorch::runtime
