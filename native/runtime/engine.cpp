#include "runtime/engine.h"

#include <cstdio>
#include <future>
#include <memory>

#include "runtime/cpu/instruction_sets.h"
#include "runtime/executor.h"
#include "runtime/format/read_program.h"

using namespace sparsetorch::runtime;

struct sparsetorch_model {
  sparsetorch_model(const ProgramSource& source, const ModelFile& file, int threads)
      : executor(source, file, threads) {}

  Executor executor;
  std::string description;
};

namespace {

/// Turns exceptions into a status. `refused` is the one for a `Refusal`.
template <typename Work>
sparsetorch_status guarded(sparsetorch_status refused, sparsetorch_error* error, const Work& work) {
  const auto fail = [&](sparsetorch_status status, const char* message) {
    if (error) std::snprintf(error->message, sizeof error->message, "%s", message);
    return status;
  };
  try {
    work();
    return SPARSETORCH_OK;
  } catch (const Refusal& refusal) {
    return fail(refused, refusal.what());
  } catch (const Unsupported& unsupported) {
    return fail(SPARSETORCH_UNSUPPORTED, unsupported.what());
  } catch (const std::bad_alloc&) {
    return fail(SPARSETORCH_NO_MEMORY, "there is not enough memory");
  } catch (const std::exception& fault) {
    return fail(SPARSETORCH_FAULT, fault.what());
  }
}

KernelChoice kernel_choice(const char* given) {
  const std::string_view name = given ? given : "";
  if (name == "dense") return KernelChoice::kDense;
  return name == "sparse" ? KernelChoice::kSparse : KernelChoice::kMeasured;
}

std::string describe_step(const Step& step) {
  const bool is_layer = step.operation == Operation::kLinear;
  char text[160];
  std::snprintf(text, sizeof text, R"({"isRagged":%s,"area":%lld,"width":%lld,"workShare":%.17g})",
                step.shape.is_ragged ? "true" : "false", static_cast<long long>(step.shape.area()),
                static_cast<long long>(step.shape.width), is_layer ? step.packed.work_share() : 1.0);
  return text;
}

std::string describe(const Program& program, const std::string& checksum) {
  std::string steps;
  for (const Step& step : program.steps) steps.append(steps.empty() ? "" : ",").append(describe_step(step));
  return R"({"checksum":")" + checksum + R"(","instructionSet":")" + program.loops.name +
         R"(","layerBytes":)" + std::to_string(program.layer_bytes) + R"(,"steps":[)" + steps + "]}";
}

/// A copy, so that nothing changes once it has been checked.
std::vector<int32_t> copy_of(sparsetorch_integers integers) {
  return {integers.data, integers.data + integers.count};
}

}  // namespace

sparsetorch_status sparsetorch_load(const sparsetorch_bytes* bytes, const sparsetorch_options* given,
                                    sparsetorch_model** model, sparsetorch_error* error) {
  return guarded(SPARSETORCH_DAMAGED, error, [&] {
    const sparsetorch_options options = given ? *given : sparsetorch_options{};
    const ModelFile file(*bytes);
    check_features(file);
    const int threads = std::clamp(options.threads, 1, kMostThreads);
    auto checksum = std::async(threads > 1 ? std::launch::async : std::launch::deferred,
                               [&] { return options.skips_checksum ? "" : file.verified_checksum(); });
    std::unique_ptr<sparsetorch_model> loaded;
    try {
      ProgramSource source = read_program(file, options.program ? options.program : "program");
      source.loops = &widest_loops(options.instruction_sets);
      source.kernels = kernel_choice(options.kernels);
      loaded = std::make_unique<sparsetorch_model>(source, file, threads);
    } catch (const std::exception&) {
      // A wrong checksum explains any other failure.
      checksum.get();
      throw;
    }
    loaded->description = describe(loaded->executor.program(), checksum.get());
    *model = loaded.release();
  });
}

const char* sparsetorch_describe(const sparsetorch_model* model) { return model->description.c_str(); }

sparsetorch_status sparsetorch_run(sparsetorch_model* model, const sparsetorch_batch* given,
                                   sparsetorch_error* error) {
  return guarded(SPARSETORCH_BAD_INPUT, error, [&] {
    const Batch batch{.starts = copy_of(given->starts),
                      .ids = copy_of(given->ids),
                      .types = copy_of(given->types),
                      .positions = copy_of(given->positions),
                      .unpooled = copy_of(given->unpooled),
                      .inputs = {given->inputs, given->inputs + given->input_count},
                      .outputs = {given->outputs, given->outputs + given->output_count},
                      .step_seconds = given->step_seconds};
    model->executor.run(batch, given->workers);
  });
}

void sparsetorch_free(sparsetorch_model* model) { delete model; }
