// Chooses a block's steps and offsets.
#include "kernels/ggml/fitting.h"

#include <algorithm>
#include <cmath>
#include <limits>

namespace sparsetorch::ggml {
namespace {

// Tried side by side, so that the loops over them are vectorized.
constexpr int kTries = 16;
constexpr int kRefinements = 2;

struct Line {
  float step = 0;
  float offset = 0;
};

using Lines = std::array<Line, kTries>;

struct Group {
  const Layout& layout;
  const float* weights;
  const float* importance;
};

// For each line, importance-weighted sums over the levels `q` that it rounds the weights `x` to.
struct Sums {
  double total = 0, x = 0, xx = 0;
  std::array<float, kTries> q{}, qq{}, qx{};

  Sums(const Group& group, const Lines& lines) {
    const auto lowest = static_cast<float>(group.layout.lowestLevel);
    const auto highest = static_cast<float>(group.layout.highestLevel);
    std::array<float, kTries> inverses, offsets;
    for (int k = 0; k < kTries; ++k) {
      inverses[k] = std::abs(lines[k].step) > 1e-30f ? 1 / lines[k].step : 0;
      offsets[k] = lines[k].offset;
    }
    for (int i = 0; i < group.layout.groupSize; ++i) {
      const float value = group.weights[i], share = group.importance[i];
      total += share;
      x += share * value;
      xx += share * value * value;
      for (int k = 0; k < kTries; ++k) {
        const float exact = (value - offsets[k]) * inverses[k];
        const float above = exact > lowest ? exact : lowest;
        const float level = roundToWhole(above < highest ? above : highest);
        q[k] += share * level;
        qq[k] += share * level * level;
        qx[k] += share * level * value;
      }
    }
  }

  // The sum of importance * (x - step * q - offset)^2.
  double errorOf(int k, Line line) const {
    const double step = line.step, offset = line.offset;
    return xx + step * (step * qq[k] - 2 * qx[k] + 2 * offset * q[k]) + offset * (offset * total - 2 * x);
  }

  // The least-squares line through line k's levels.
  Line refitted(int k, const Layout& layout) const {
    const double spread = total * qq[k] - double{q[k]} * q[k];
    const Line throughZero{qq[k] > 0 ? qx[k] / qq[k] : 0};
    if (!layout.hasOffsets || spread <= 1e-4 * total * qq[k]) return throughZero;
    const double step = (total * qx[k] - q[k] * x) / spread;
    const double offset = (x - step * q[k]) / total;
    // Offsets that are multiples of one unit all have one sign.
    if (layout.groups() > 1 && offset > 0) return throughZero;
    return {static_cast<float>(step), static_cast<float>(offset)};
  }
};

float extremeOf(const float* values, int count) {
  return *std::max_element(values, values + count,
                           [](float a, float b) { return std::abs(a) < std::abs(b); });
}

Line spanningLine(const Layout& layout, const float* weights) {
  if (!layout.hasOffsets) {
    const float step = extremeOf(weights, layout.groupSize) / static_cast<float>(layout.lowestLevel);
    return {layout.lowestLevel == -layout.highestLevel ? std::abs(step) : step};
  }
  const auto [least, most] = std::minmax_element(weights, weights + layout.groupSize);
  const float offset = layout.groups() > 1 ? std::min(*least, 0.0f) : *least;
  return {(*most - offset) / static_cast<float>(layout.highestLevel), offset};
}

// Stretches the levels around the middle of their range, rounds, and refits; then again, more finely.
Line fittedLine(const Group& group) {
  const Layout& layout = group.layout;
  const auto middle = static_cast<float>(layout.hasOffsets ? layout.highestLevel : 0) / 2;
  const auto reach = static_cast<float>(layout.hasOffsets ? layout.highestLevel : -layout.lowestLevel);
  Line best = spanningLine(layout, group.weights);
  double leastError = std::numeric_limits<double>::infinity();
  float spacing = 0.2f / reach;
  for (int round = 0; round < kRefinements; ++round, spacing /= 5) {
    Lines lines;
    for (int k = 0; k < kTries; ++k) {
      const float step = best.step / (1 + spacing * static_cast<float>(k - kTries / 2));
      lines[k] = {step, best.offset + (best.step - step) * middle};
    }
    const Sums sums(group, lines);
    for (int k = 0; k < kTries; ++k) {
      for (const Line line : {lines[k], sums.refitted(k, layout)}) {
        const double error = sums.errorOf(k, line);
        if (error >= leastError) continue;
        leastError = error;
        best = line;
      }
    }
  }
  return best;
}

int multipleOf(float value, float unit) { return unit == 0 ? 0 : static_cast<int>(std::floor(value / unit)); }

// Of the multiples around a group's own line, those that round it best.
void chooseMultiples(const Group& group, Line wanted, int g, Header& header) {
  const bool hasOffsets = group.layout.hasOffsets;
  std::array<int, kTries> steps, offsets;
  Lines lines;
  for (int k = 0; k < kTries; ++k) {
    const int step = multipleOf(wanted.step, header.unit);
    const int offset = multipleOf(wanted.offset, header.offsetUnit);
    steps[k] = hasOffsets ? std::clamp(step + k % 4 - 1, 0, 63) : std::clamp(step + k - 7, -128, 127);
    offsets[k] = hasOffsets ? std::clamp(offset + k / 4 - 1, 0, 63) : 0;
    lines[k] = {header.unit * static_cast<float>(steps[k]),
                header.offsetUnit * static_cast<float>(offsets[k])};
  }
  const Sums sums(group, lines);
  int best = 0;
  for (int k = 1; k < kTries; ++k) {
    if (sums.errorOf(k, lines[k]) < sums.errorOf(best, lines[best])) best = k;
  }
  header.multiples[g] = steps[best];
  header.offsetMultiples[g] = offsets[best];
}

}  // namespace

Header spanningGrid(const Layout& layout, const float* weights) {
  const Line line = spanningLine(layout, weights);
  return {storable(line.step), storable(line.offset)};
}

Header fittedGrid(const Layout& layout, const float* weights, const float* importance) {
  const auto groupAt = [&](int g) {
    return Group{layout, weights + g * layout.groupSize, importance + g * layout.groupSize};
  };
  std::array<float, kMostGroups> steps, offsets;
  for (int g = 0; g < layout.groups(); ++g) {
    const Line line = fittedLine(groupAt(g));
    steps[g] = line.step;
    offsets[g] = line.offset;
  }
  if (layout.groups() == 1) return {storable(steps[0]), storable(offsets[0])};
  const float farthestMultiple = layout.hasOffsets ? 63 : -128;
  Header header{storable(extremeOf(steps.data(), layout.groups()) / farthestMultiple),
                storable(extremeOf(offsets.data(), layout.groups()) / farthestMultiple)};
  for (int g = 0; g < layout.groups(); ++g) chooseMultiples(groupAt(g), {steps[g], offsets[g]}, g, header);
  return header;
}

}  // namespace sparsetorch::ggml
