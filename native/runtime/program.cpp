#include "runtime/program.h"

#include <algorithm>
#include <cstring>

#include "runtime/merging.h"

namespace sparsetorch::runtime {
namespace {

constexpr size_t kMostSteps = 10'000;
/// What one item, or one token, may need in buffers.
constexpr double kMostItemBytes = 2e9;

std::vector<size_t> last_readers(const Program& program) {
  std::vector<size_t> last(program.steps.size());
  for (size_t at = 0; at < program.steps.size(); at++) {
    last[at] = at;
    for (const int64_t input : program.steps[at].inputs) last[input] = at;
    for (const PostOpSource& post_op : program.steps[at].post_ops) {
      if (post_op.input) last[*post_op.input] = at;
    }
  }
  for (const Output& output : program.outputs) last[output.step] = program.steps.size();
  return last;
}

/// A buffer serves again after its last reader. The one that was read last is likeliest to be in the cache.
void assign_slots(Program& program) {
  const std::vector<size_t> last = last_readers(program);
  std::vector<size_t> busy_until;
  std::vector<double> item_bytes;
  for (size_t at = 0; at < program.steps.size(); at++) {
    Step& step = program.steps[at];
    const double bytes = 4.0 * double(step.shape.area() * step.stride);
    const auto merit = [&](size_t slot) { return std::pair{item_bytes[slot] == bytes, busy_until[slot]}; };
    step.slot = busy_until.size();
    for (size_t slot = 0; slot < busy_until.size(); slot++) {
      const bool is_better = step.slot == busy_until.size() || merit(slot) > merit(step.slot);
      if (busy_until[slot] < at && is_better) step.slot = slot;
    }
    if (step.slot == busy_until.size()) {
      busy_until.push_back(0);
      item_bytes.push_back(0);
    }
    busy_until[step.slot] = last[at];
    item_bytes[step.slot] = std::max(item_bytes[step.slot], bytes);
  }
  program.slot_count = busy_until.size();
  double total = 0;
  for (const double bytes : item_bytes) total += bytes;
  require(total <= kMostItemBytes, "one input would take too much memory");
}

bool have_same_levels(const Step& a, const Step& b) {
  return a.inputs == b.inputs && !a.window && !b.window && a.quantizer == b.quantizer;
}

/// Lets a layer write levels where that is all that its readers want, which saves most of its traffic.
void choose_encodings(Program& program) {
  std::vector<bool> needs_floats(program.steps.size());
  for (const Output& output : program.outputs) needs_floats[output.step] = true;
  for (const Step& reader : program.steps) {
    for (const PostOpSource& post_op : reader.post_ops) {
      if (post_op.input) needs_floats[*post_op.input] = true;
    }
    for (const int64_t input : reader.inputs) {
      std::optional<Quantizer>& encoding = program.steps[input].encoding;
      if (!encoding) encoding = reader.quantizer;
      if (!reader.is_int8() || !encoding || encoding != reader.quantizer) needs_floats[input] = true;
    }
  }
  for (size_t at = 0; at < program.steps.size(); at++) {
    Step& step = program.steps[at];
    const Operation operation = step.operation;
    const bool can_encode = operation == Operation::kLinear || operation == Operation::kDepthwise ||
                            operation == Operation::kMaxPool || operation == Operation::kMap;
    if (needs_floats[at] || !can_encode) step.encoding.reset();
    const int64_t words = divide_up(step.shape.width, step.encoding ? program.loops.group : 1);
    step.stride = step.shape.with_width(words).stride();
  }
}

void survey_layers(Program& program) {
  const Step* last_staged = nullptr;
  double weights = 0;
  double products = 0;
  for (Step& step : program.steps) {
    program.is_ragged |= step.shape.is_ragged;
    if (step.operation != Operation::kLinear) continue;
    const Staging staging = program.staging_of(step);
    require(double(staging.height) * double(staging.length) * double(staging.stride) <= kMostItemBytes,
            "a padded image would take too much memory");
    step.reuses_levels = step.is_int8() && last_staged && have_same_levels(step, *last_staged);
    if (step.is_int8() || step.window) last_staged = &step;
    program.has_int8 |= step.is_int8();
    program.has_sparse |= step.packed.is_sparse();
    weights += double(step.packed.bytes());
    products += double(step.packed.bytes()) * double(step.shape.area() * (step.is_pooled ? kPoolRows : 1));
  }
  program.layer_bytes = int64_t(weights);
  if (weights > 0) program.rows_per_item = std::max<int64_t>(1, int64_t(products / weights));
}

}  // namespace

Program::Program(const ProgramSource& source, const ModelFile& file)
    : loops(*source.loops), outputs(source.outputs) {
  require(!source.steps.empty() && source.steps.size() <= kMostSteps, "it has no steps, or too many");
  require(!outputs.empty() && outputs.size() <= source.steps.size(), "it has no outputs, or too many");
  for (const Output& output : outputs) {
    require(output.step >= 0 && output.step < int64_t(source.steps.size()), "an output is no step");
  }
  TensorReader reader(file);
  steps.reserve(source.steps.size());
  for (const StepSource& step : source.steps) steps.push_back(load_step(step, steps, reader, source));
  merge_steps(*this);
  choose_encodings(*this);
  survey_layers(*this);
  assign_slots(*this);
}

Staging Program::staging_of(const Step& layer) const {
  const Shape input = input_of(layer);
  const int64_t bytes = 4 * divide_up(input.width, layer.is_int8() ? loops.group : 1);
  if (!layer.window) return {4 * input.with_width(bytes / 4).stride(), 1, 1};
  return {bytes, input.height + 2 * layer.window->padding[0], input.length + 2 * layer.window->padding[1]};
}

}  // namespace sparsetorch::runtime
