#pragma once

#include <cstdint>

// The inner loops of the tuned kernels: one thread's share of the work, on raw memory.
namespace sparsetorch {

// A float's magnitude orders like its 31 low bits, which selection reads as two digits.
constexpr int kLowDigitBits = 15;
constexpr uint32_t kLowDigits = 1u << kLowDigitBits;
constexpr uint32_t kHighDigits = 1u << (31 - kLowDigitBits);

struct GrdaStep {
  float lr;
  float threshold;
  float weightDecay;
};

// Magnitudes' bits, both ends included.
struct Bracket {
  int32_t low;
  int32_t high;
};

// Where to list the values inside a bracket.
struct Shortlist {
  int32_t* offsets;
  float* values;
  int64_t room;
};

// `inside` is -1 when the shortlist had too little room.
struct Split {
  int64_t below;
  int64_t inside;
};

struct Loops {
  const char* name;
  void (*grdaStep)(float* weight, float* accumulator, const float* grad, int64_t n, GrdaStep step);
  void (*applyMask)(float* weight, const bool* keep, int64_t n);
  void (*countHighDigits)(const float* scores, int64_t n, uint32_t* counts);
  void (*countLowDigits)(const float* scores, int64_t n, uint32_t highDigit, uint32_t* counts);
  // Keeps what lies above `threshold` (a magnitude's bits), and all but the first `ties` at it.
  void (*maskAbove)(const float* scores, int64_t n, uint32_t threshold, int64_t ties, bool* keep);
  // Keeps what is not below the bracket, and lists what is inside it.
  Split (*maskOutside)(const float* scores, int64_t n, Bracket bracket, bool* keep, Shortlist shortlist);
};

namespace baseline {
extern const Loops kLoops;
}
namespace avx2 {
extern const Loops kLoops;
}
namespace avx512 {
extern const Loops kLoops;
}

}  // namespace sparsetorch
