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

struct Loops {
  const char* name;
  void (*grdaStep)(float* weight, float* accumulator, const float* grad, int64_t n, GrdaStep step);
  void (*applyMask)(float* weight, const bool* keep, int64_t n);
  void (*countHighDigits)(const float* scores, int64_t n, uint32_t* counts);
  void (*countLowDigits)(const float* scores, int64_t n, uint32_t highDigit, uint32_t* counts);
  // Keeps what lies above `threshold` (a magnitude's bits), and all but the first `ties` at it.
  void (*maskAbove)(const float* scores, int64_t n, uint32_t threshold, int64_t ties, bool* keep);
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
