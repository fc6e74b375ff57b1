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

struct AdamStep {
  // AdamW shrinks the weight; Adam adds a penalty to the gradient.
  float shrink, penalty;
  float meanRate, squareKept, squareRate;
  // With the corrections for the moments' bias.
  float stepSize, rootCorrection;
  float eps;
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

struct Range {
  float min;
  float max;
};

// Quantization levels, in units of the scale. `relativeStep` is 0 for integers.
struct Grid {
  float low;
  float high;
  float smallestNormal;
  float relativeStep;
};

constexpr int kShrinksAtOnce = 4;
constexpr int kSmallPowerTerms = 8;
// The most values that roundingErrors takes; they stay in the first-level cache.
constexpr int64_t kLongestPiece = 4096;

// The candidates of an MSE search. `count` is a multiple of kShrinksAtOnce.
struct Shrinks {
  const float* inverses;
  int count;
  float norm;
  float largestInverse;
  // For e up to a half, e^norm is e^2 times this polynomial in e, highest power first.
  bool hasSmallPower;
  float smallPower[kSmallPowerTerms];
};

// One block of GPTQ or SparseGPT. Matrices are [inputs, outputs]; `keep`, or `scale` with `zeroPoint`, may be
// null.
struct Compensation {
  float* weight;
  float* errors;
  const float* factorByColumn;
  const float* keep;
  const float* scale;
  const float* zeroPoint;
  int64_t inputs;
  int64_t outputs;
  Grid grid;
};

// Two rounds of multiplying and folding; the factors are from Wellons's search for such hashes.
constexpr uint32_t kHashFactors[] = {0x21f0aaad, 0x735a2d97};

// An element is dropped where its hash is below `threshold`, and multiplied by `factor` elsewhere.
struct Dropping {
  uint32_t seeds[2];
  uint32_t threshold;
  float factor;
};

struct Loops {
  const char* name;
  void (*grdaStep)(float* weight, float* accumulator, const float* grad, int64_t n, GrdaStep step);
  // `keep` may be null.
  void (*maskedAdamStep)(float* weight, const float* grad, float* mean, float* square, const bool* keep,
                         int64_t n, AdamStep step);
  void (*applyMask)(float* weight, const bool* keep, int64_t n);
  void (*countHighDigits)(const float* scores, int64_t n, uint32_t* counts);
  void (*countLowDigits)(const float* scores, int64_t n, uint32_t highDigit, uint32_t* counts);
  // Keeps what lies above `threshold` (a magnitude's bits), and all but the first `ties` at it.
  void (*maskAbove)(const float* scores, int64_t n, uint32_t threshold, int64_t ties, bool* keep);
  // Keeps what is not below the bracket, and lists what is inside it.
  Split (*maskOutside)(const float* scores, int64_t n, Bracket bracket, bool* keep, Shortlist shortlist);

  // NaN for both if any value is NaN.
  Range (*minMax)(const float* values, int64_t n);
  // False if any value is NaN. `inside` may be null.
  bool (*fakeQuantize)(const float* values, int64_t n, float scale, Grid grid, float* out, bool* inside);
  void (*selectOrZero)(const float* values, const bool* keep, int64_t n, float* out);
  // For each shrink, the sum of |rounding error|^norm in units of the shrunk scale.
  void (*roundingErrors)(const float* values, int64_t n, float inverseScale, Grid grid,
                         const Shrinks& shrinks, float* errors);
  // For the outputs from `begin` to `end`.
  void (*compensate)(const Compensation& block, int64_t begin, int64_t end);

  void (*drop)(const float* values, int64_t begin, int64_t end, Dropping dropping, float* out);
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
