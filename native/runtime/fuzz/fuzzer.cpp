// libFuzzer's way into the engine: loads its bytes as a model, and runs what loads. scripts/fuzz-runtime.js
// runs it.
#include <cstdio>
#include <cstdlib>
#include <memory>

#include "runtime/engine.h"
#include "runtime/format/read_program.h"

using namespace sparsetorch::runtime;

namespace {

constexpr int64_t kItems = 3;
constexpr int32_t kStarts[kItems + 1] = {0, 1, 8, 27};
constexpr int64_t kTokens = kStarts[kItems];
/// A model with larger matrices is only loaded, since running it would find nothing sooner.
constexpr int64_t kMostValues = 1 << 18;

void check(sparsetorch_status status, const sparsetorch_error& error) {
  if (status != SPARSETORCH_FAULT) return;
  std::fprintf(stderr, "The engine reports a fault of its own: %s\n", error.message);
  std::abort();
}

void run(sparsetorch_model* model, const ProgramSource& program) {
  const Json description = Json::parse(sparsetorch_describe(model));
  std::vector<int64_t> sizes;
  for (const Json& step : description.at("steps").items()) {
    const int64_t rows = step.at("isRagged").boolean() ? kTokens : kItems * step.at("area").integer();
    sizes.push_back(rows * step.at("width").integer());
    if (sizes.back() > kMostValues) return;
  }
  std::vector<std::vector<float>> arrays;
  const auto array_for = [&](int64_t step) -> sparsetorch_floats {
    return {arrays.emplace_back(sizes[step], 0.5f).data(), sizes[step]};
  };
  std::vector<sparsetorch_floats> inputs;
  for (size_t step = 0; step < program.steps.size(); step++) {
    if (program.steps[step].operation == Operation::kInput) inputs.push_back(array_for(step));
  }
  std::vector<sparsetorch_floats> outputs;
  for (const Output& output : program.outputs) outputs.push_back(array_for(output.step));
  const std::vector<int32_t> ones(kTokens, 1);
  const sparsetorch_batch batch{.starts = {kStarts, kItems + 1},
                                .ids = {ones.data(), kTokens},
                                .types = {ones.data(), kTokens},
                                .positions = {ones.data(), kTokens},
                                .inputs = inputs.data(),
                                .input_count = std::ssize(inputs),
                                .outputs = outputs.data(),
                                .output_count = std::ssize(outputs)};
  sparsetorch_error error;
  check(sparsetorch_run(model, &batch, &error), error);
}

}  // namespace

extern "C" size_t LLVMFuzzerMutate(uint8_t* data, size_t size, size_t most_size);

/// Blind changes nearly all break the header's JSON. So most changes here put one digit in the place of
/// another.
extern "C" size_t LLVMFuzzerCustomMutator(uint8_t* data, size_t size, size_t most_size, unsigned seed) {
  const size_t head = size < 8 ? 0 : std::min<size_t>(size, 8 + data[0] + 256 * data[1]);
  if (seed % 4 == 0 || head == 0) return LLVMFuzzerMutate(data, size, most_size);
  size_t at = seed / 64 % head;
  while (at < head && (data[at] < '0' || data[at] > '9')) at++;
  if (at < head) data[at] = '0' + seed / 4 % 16 % 10;
  return size;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  constexpr const char* kInstructionSets[] = {nullptr, "avx2", "baseline"};
  // The choices follow from the input, so that a finding can be repeated.
  size_t choice = 0;
  for (size_t at = 0; at < size; at++) choice += data[at];
  const sparsetorch_bytes bytes{.size = int64_t(size), .data = data};
  // A changed file never matches its checksum, but one that was made to harm would.
  const sparsetorch_options options{.instruction_sets = kInstructionSets[choice % 3],
                                    .kernels = choice % 2 == 0 ? "dense" : "sparse",
                                    .skips_checksum = choice % 17 != 0};
  sparsetorch_model* loaded = nullptr;
  sparsetorch_error error;
  check(sparsetorch_load(&bytes, &options, &loaded, &error), error);
  const std::unique_ptr<sparsetorch_model, decltype(&sparsetorch_free)> model(loaded, sparsetorch_free);
  if (model) run(model.get(), read_program(ModelFile(bytes), "program"));
  return 0;
}
