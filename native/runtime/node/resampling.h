// From an image's bytes to a model's input. lib/runtime/images/resampling.ts gives the taps, and does the
// same where there is no addon.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace sparsetorch::runtime {

/// Along one axis. Result `at` weighs `counts[at]` sources from `firsts[at]` on.
struct Taps {
  int64_t length;
  const int32_t* firsts;
  const int32_t* counts;
  /// `stride` for each result.
  const float* weights;
  int64_t stride;
};

struct Resampling {
  /// `[row][column][channel]`, with one channel or three.
  const uint8_t* bytes;
  int64_t width;
  int64_t channels;
  Taps columns;
  Taps rows;
  /// By channel: a value is `byte * factor + offset`.
  const float* factors;
  const float* offsets;
  /// `[channel][row][column]`.
  float* values;
};

namespace resampling {

using Pixel = float __attribute__((vector_size(16)));

/// Pillow keeps bytes after each pass.
inline void round_to_bytes(float* values, int64_t count) {
  for (int64_t at = 0; at < count; at++) {
    const float above = values[at] > 0 ? values[at] : 0;
    const float within = above < 255 ? above : 255;
    values[at] = float(int32_t(within + 0.5f));
  }
}

/// One row of the source at its new width, as `[channel][column]`.
inline void resample_across(const Resampling& job, int64_t row, std::vector<Pixel>& pixels, float* to) {
  const uint8_t* bytes = job.bytes + row * job.width * job.channels;
  for (int64_t x = 0; x < job.width; x++, bytes += job.channels) {
    pixels[x] = Pixel{float(bytes[0]), float(bytes[job.channels / 2]), float(bytes[job.channels - 1]), 0};
  }
  const Taps& taps = job.columns;
  for (int64_t x = 0; x < taps.length; x++) {
    const Pixel* from = pixels.data() + taps.firsts[x];
    const float* weights = taps.weights + x * taps.stride;
    Pixel total{};
    for (int32_t tap = 0; tap < taps.counts[x]; tap++) total += from[tap] * weights[tap];
    to[x] = total[0];
    if (job.channels == 1) continue;
    to[taps.length + x] = total[1];
    to[2 * taps.length + x] = total[2];
  }
  round_to_bytes(to, job.channels * taps.length);
}

}  // namespace resampling

inline void resample(const Resampling& job) {
  const int64_t width = job.columns.length;
  const int64_t line_size = job.channels * width;
  const Taps& taps = job.rows;
  std::vector<resampling::Pixel> pixels(job.width);
  // A ring of the source's rows that the current result reads.
  std::vector<float> lines(taps.stride * line_size);
  const auto line_of = [&](int64_t row) { return lines.data() + row % taps.stride * line_size; };
  std::vector<float> totals(line_size);
  int64_t next_row = 0;
  for (int64_t y = 0; y < taps.length; y++) {
    std::fill(totals.begin(), totals.end(), 0.f);
    for (int32_t tap = 0; tap < taps.counts[y]; tap++) {
      const int64_t row = taps.firsts[y] + tap;
      float* __restrict line = line_of(row);
      if (row >= next_row) resampling::resample_across(job, row, pixels, line);
      next_row = std::max(next_row, row + 1);
      const float weight = taps.weights[y * taps.stride + tap];
      for (int64_t at = 0; at < line_size; at++) totals[at] += weight * line[at];
    }
    resampling::round_to_bytes(totals.data(), line_size);
    for (int64_t channel = 0; channel < job.channels; channel++) {
      float* __restrict to = job.values + (channel * taps.length + y) * width;
      const float factor = job.factors[channel];
      const float offset = job.offsets[channel];
      for (int64_t x = 0; x < width; x++) to[x] = totals[channel * width + x] * factor + offset;
    }
  }
}

}  // namespace sparsetorch::runtime
