#include "runtime/program.h"

#include <algorithm>
#include <cstring>
#include <fstream>

namespace sparsetorch::runtime {
namespace {

constexpr size_t kMostSteps = 10'000;
constexpr int64_t kMostRows = 1 << 24;
/// Sums of so many products of levels and weights still fit 32 bits.
constexpr int64_t kMostColumns = 1 << 15;

class WeightsFile {
 public:
  explicit WeightsFile(const std::string& path) : stream_(path, std::ios::binary | std::ios::ate) {
    require(stream_.good(), "its weights cannot be opened");
    size_ = stream_.tellg();
    unread_ = size_;
  }

  /// Each tensor is read once, so no file can ask for much more memory than its own size.
  Aligned<uint8_t> read(const StoredTensor& tensor) {
    require(
        tensor.rows >= 1 && tensor.rows <= kMostRows && tensor.columns >= 1 && tensor.columns <= kMostColumns,
        "a tensor is empty or too large");
    const int64_t count = tensor.rows * tensor.columns * (tensor.is_int8 ? 1 : 4);
    require(tensor.offset >= 0 && count <= unread_ && tensor.offset <= size_ - count,
            "its tensors do not fit in the weights file");
    unread_ -= count;
    Aligned<uint8_t> bytes(count);
    stream_.seekg(tensor.offset).read(reinterpret_cast<char*>(bytes.data()), count);
    require(stream_.good(), "its weights cannot be read");
    return bytes;
  }

  Aligned<float> read_vector(const std::optional<StoredTensor>& tensor, int64_t length) {
    require(tensor && !tensor->is_int8 && tensor->rows == length && tensor->columns == 1,
            "a bias or a scale does not fit its layer");
    const Aligned<uint8_t> bytes = read(*tensor);
    Aligned<float> values(round_up(length, kPadding));
    std::memcpy(values.data(), bytes.data(), bytes.size());
    return values;
  }

 private:
  std::ifstream stream_;
  int64_t size_;
  int64_t unread_;
};

/// From `[outputs][inputs]` to `[panel][unit of inputs][output in the panel][bytes of the unit]`.
Aligned<uint8_t> pack(const Aligned<uint8_t>& rows, int64_t outputs, int64_t unit, int64_t panel_width) {
  const int64_t row_bytes = int64_t(rows.size()) / outputs;
  const int64_t panel_bytes = round_up(row_bytes, unit) * panel_width;
  Aligned<uint8_t> packed(round_up(outputs, panel_width) / panel_width * panel_bytes);
  for (int64_t output = 0; output < outputs; output++) {
    const uint8_t* from = &rows[output * row_bytes];
    uint8_t* to = &packed[output / panel_width * panel_bytes + output % panel_width * unit];
    int64_t at = 0;
    for (; unit == 4 && at + 4 <= row_bytes; at += 4) std::memcpy(to + at * panel_width, from + at, 4);
    for (; at < row_bytes; at++) to[(at & -unit) * panel_width + (at & (unit - 1))] = from[at];
  }
  return packed;
}

void load_linear(Step& step, Shape input, WeightsFile& file, const Loops& loops) {
  require(step.weight && step.weight->columns == input.width, "a weight does not fit its input");
  const StoredTensor& weight = *step.weight;
  const Aligned<uint8_t> rows = file.read(weight);
  step.shape = {input.is_per_token, weight.rows};
  step.packed = pack(rows, weight.rows, weight.is_int8 ? loops.group : 4, loops.panel_width);
  step.bias_values = file.read_vector(step.bias, weight.rows);
  if (!weight.is_int8) return;
  step.scale_values = file.read_vector(step.scales, weight.rows);
  step.sums.resize(step.scale_values.size());
  for (int64_t output = 0; output < weight.rows; output++) {
    int32_t sum = 0;
    for (int64_t at = 0; at < input.width; at++) sum += int8_t(rows[output * input.width + at]);
    step.sums[output] = sum;
  }
}

void load(Step& step, const std::vector<Shape>& inputs, WeightsFile& file, const Loops& loops) {
  const auto takes = [&](size_t count) {
    require(inputs.size() == count, "a step has the wrong number of inputs");
  };
  switch (step.operation) {
    case Operation::kLookup:
      takes(0);
      require(step.weight.has_value(), "a lookup has no table");
      step.packed = file.read(*step.weight);
      if (step.weight->is_int8) step.scale_values = file.read_vector(step.scales, step.weight->rows);
      step.shape = {true, step.weight->columns};
      return;
    case Operation::kLinear:
      takes(1);
      return load_linear(step, inputs[0], file, loops);
    case Operation::kNorm:
      takes(1);
      step.shape = inputs[0];
      step.scale_values = file.read_vector(step.weight, step.shape.width);
      step.bias_values = file.read_vector(step.bias, step.shape.width);
      return;
    case Operation::kAttention:
      takes(3);
      step.shape = inputs[0];
      require(inputs[1] == Shape{true, step.shape.width} && inputs[2] == inputs[1],
              "queries, keys and values do not fit one another");
      require(step.heads >= 1 && step.shape.width % step.heads == 0, "the heads do not divide the width");
      return;
    case Operation::kFirstTokens:
      takes(1);
      require(inputs[0].is_per_token, "first tokens are taken twice");
      step.shape = {false, inputs[0].width};
      return;
  }
}

/// A buffer serves again after its last reader, for the same shape only, so its padding stays zero.
std::vector<Shape> assign_slots(std::vector<Step>& steps) {
  std::vector<size_t> last_reader(steps.size());
  for (size_t at = 0; at < steps.size(); at++) {
    last_reader[at] = at;
    for (const int64_t input : steps[at].inputs) last_reader[input] = at;
    if (steps[at].residual) last_reader[*steps[at].residual] = at;
  }
  std::vector<Shape> slots;
  std::vector<size_t> busy_until;
  for (size_t at = 0; at < steps.size(); at++) {
    size_t slot = 0;
    while (slot < slots.size() && (busy_until[slot] >= at || slots[slot] != steps[at].shape)) slot++;
    if (slot == slots.size()) {
      slots.push_back(steps[at].shape);
      busy_until.push_back(0);
    }
    busy_until[slot] = last_reader[at];
    steps[at].slot = slot;
  }
  return slots;
}

}  // namespace

Program::Program(const std::vector<StepSource>& sources, const std::string& path, const Loops& own)
    : loops(own) {
  require(!sources.empty() && sources.size() <= kMostSteps, "it has no steps, or too many");
  WeightsFile file(path);
  const auto shape_of = [&](int64_t earlier) {
    require(earlier >= 0 && earlier < int64_t(steps.size()), "a step reads one that is not before it");
    return steps[earlier].shape;
  };
  int64_t last_quantized = -1;
  for (const StepSource& source : sources) {
    Step step{source};
    std::vector<Shape> inputs;
    for (const int64_t input : source.inputs) inputs.push_back(shape_of(input));
    load(step, inputs, file, loops);
    if (step.residual) {
      const bool adds = step.operation == Operation::kLookup || step.operation == Operation::kLinear;
      require(adds && shape_of(*step.residual) == step.shape, "a residual does not fit its step");
    }
    if (!step.sums.empty()) {
      step.reuses_levels = last_quantized == step.inputs[0];
      last_quantized = step.inputs[0];
      widest_quantized = std::max(widest_quantized, inputs[0].width);
    }
    if (step.operation == Operation::kAttention) {
      widest_head = std::max(widest_head, step.shape.width / step.heads);
    }
    steps.push_back(std::move(step));
  }
  slots = assign_slots(steps);
}

}  // namespace sparsetorch::runtime
