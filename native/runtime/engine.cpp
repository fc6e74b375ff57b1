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

/// Turns exceptions into a status. `refused` is what `kRefused` stands for.
template <typename Work>
sparsetorch_status guarded([[maybe_unused]] sparsetorch_status refused,
                           [[maybe_unused]] sparsetorch_error* error, const Work& work) {
#if defined(__wasm__)
  work();
  return SPARSETORCH_OK;
#else
  const auto report = [&](sparsetorch_status status, const char* message) {
    if (error) std::snprintf(error->message, sizeof error->message, "%s", message);
    return status;
  };
  try {
    work();
    return SPARSETORCH_OK;
  } catch (const Failure& failure) {
    return report(failure.status == kRefused ? refused : failure.status, failure.what());
  } catch (const std::bad_alloc&) {
    return report(SPARSETORCH_NO_MEMORY, "there is not enough memory");
  } catch (const std::exception& fault) {
    return report(SPARSETORCH_FAULT, fault.what());
  }
#endif
}

/// Calls `load`, and `verify` beside it if there is a thread for that. Returns the checksum that `verify`
/// gives. A wrong one explains any other failure, so it is the one to report.
template <typename Verify, typename Load>
std::string load_verified([[maybe_unused]] int threads, const Verify& verify, const Load& load) {
#if defined(__wasm__)
  const std::string checksum = verify();
  load();
  return checksum;
#else
  auto checksum = std::async(threads > 1 ? std::launch::async : std::launch::deferred, verify);
  try {
    load();
  } catch (const std::exception&) {
    checksum.get();
    throw;
  }
  return checksum.get();
#endif
}

KernelChoice kernel_choice(const char* given) {
  const std::string_view name = given ? given : "";
  if (name == "dense") return KernelChoice::kDense;
  return name == "sparse" ? KernelChoice::kSparse : KernelChoice::kMeasured;
}

/// printf would be a tenth of the WebAssembly build, so the share is written as whole billionths.
std::string describe_step(const Step& step) {
  const double share = step.operation == Operation::kLinear ? step.packed.work_share() : 1;
  return std::string(R"({"isRagged":)") + (step.shape.is_ragged ? "true" : "false") + R"(,"area":)" +
         std::to_string(step.shape.area()) + R"(,"width":)" + std::to_string(step.shape.width) +
         R"(,"workShare":)" + std::to_string(int64_t(share * 1e9 + 0.5)) + "e-9}";
}

std::string describe(const Program& program, const std::string& checksum) {
  std::string steps;
  for (const Step& step : program.steps) steps.append(steps.empty() ? "" : ",").append(describe_step(step));
  std::string outputs;
  for (const Output& output : program.outputs) {
    outputs.append(outputs.empty() ? "" : ",").append(std::to_string(output.step));
  }
  return R"({"checksum":")" + checksum + R"(","instructionSet":")" + program.loops.name +
         R"(","layerBytes":)" + std::to_string(program.layer_bytes) + R"(,"rowsPerItem":)" +
         std::to_string(program.rows_per_item) + R"(,"steps":[)" + steps + R"(],"outputs":[)" + outputs +
         "]}";
}

void copy_to(std::vector<int32_t>& own, sparsetorch_integers given) {
  own.assign(given.data, given.data + given.count);
}

}  // namespace

sparsetorch_status sparsetorch_load(const sparsetorch_bytes* bytes, const sparsetorch_options* given,
                                    sparsetorch_model** model, sparsetorch_error* error) {
  return guarded(SPARSETORCH_DAMAGED, error, [&] {
    const sparsetorch_options options = given ? *given : sparsetorch_options{};
    const ModelFile file(*bytes);
    check_features(file);
    const int threads = std::clamp(options.threads, 1, kMostThreads);
    std::unique_ptr<sparsetorch_model> loaded;
    const auto verify = [&] { return options.skips_checksum ? "" : file.verified_checksum(); };
    const std::string checksum = load_verified(threads, verify, [&] {
      ProgramSource source = read_program(file, options.program ? options.program : "program");
      source.loops = &widest_loops(options.instruction_sets);
      source.kernels = kernel_choice(options.kernels);
      loaded = std::make_unique<sparsetorch_model>(source, file, threads);
    });
    loaded->description = describe(loaded->executor.program(), checksum);
    *model = loaded.release();
  });
}

const char* sparsetorch_describe(const sparsetorch_model* model) { return model->description.c_str(); }

sparsetorch_status sparsetorch_run(sparsetorch_model* model, const sparsetorch_batch* given,
                                   sparsetorch_error* error) {
  return guarded(SPARSETORCH_BAD_INPUT, error, [&] {
    // A copy, so that nothing changes once it has been checked. Its memory serves the next run too, and so
    // is not lost when WebAssembly's host throws.
    thread_local Batch batch;
    copy_to(batch.starts, given->starts);
    copy_to(batch.ids, given->ids);
    copy_to(batch.types, given->types);
    copy_to(batch.positions, given->positions);
    copy_to(batch.unpooled, given->unpooled);
    batch.inputs.assign(given->inputs, given->inputs + given->input_count);
    batch.outputs.assign(given->outputs, given->outputs + given->output_count);
    batch.step_seconds = given->step_seconds;
    model->executor.run(batch, given->workers);
  });
}

void sparsetorch_free(sparsetorch_model* model) { delete model; }
