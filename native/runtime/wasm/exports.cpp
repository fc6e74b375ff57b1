// runtime/engine.h for WebAssembly. A memory holds one model, and lib/runtime/wasm/instance.ts calls it.
// The host asks for room, fills it, and then makes its call, so it need not know how a struct is laid out.
#include <memory>
#include <new>
#include <string>
#include <vector>

#include "runtime/engine.h"
#include "runtime/errors.h"
#include "runtime/wasm/team.h"

#define EXPORTED(name) extern "C" __attribute__((export_name(#name)))

/// The one thread never ends, so nothing need be destroyed with it.
extern "C" int __cxa_thread_atexit(void (*)(void*), void*, void*) { return 0; }

/// The C++ library's own would bring all of printf along.
void std::__libcpp_verbose_abort(const char* message, ...) noexcept {
  sparsetorch::runtime::fail(SPARSETORCH_FAULT, message);
}

namespace sparsetorch::runtime {

/// Copies a part of the model's file, which stays in the host's memory.
__attribute__((import_module("host"), import_name("read"))) void read_from_host(double offset, size_t count,
                                                                                uint8_t* into);

namespace {

/// The host numbers these in the same order.
enum Text { kInstructionSets, kKernels, kProgramKey, kTextCount };
enum Integers { kStarts, kIds, kTypes, kPositions, kUnpooled, kIntegersCount };
enum Arrays { kInputs, kOutputs, kStepSeconds, kArraysCount };

std::string texts[kTextCount];
std::vector<int32_t> integers[kIntegersCount];
std::vector<std::vector<float>> floats[kArraysCount];
std::vector<sparsetorch_floats> views[kArraysCount];
sparsetorch_model* model = nullptr;

/// As large as the first thread's, which build.json sets.
struct alignas(64) Stack {
  uint8_t bytes[1 << 18];
};

Team team;
sparsetorch_workers workers;
std::vector<std::unique_ptr<Stack>> stacks;

sparsetorch_integers view_of(Integers which) { return {integers[which].data(), std::ssize(integers[which])}; }

}  // namespace

EXPORTED(roomForText) char* room_for_text(int which, size_t bytes) {
  texts[which].resize(bytes);
  return texts[which].data();
}

EXPORTED(roomForIntegers) int32_t* room_for_integers(int which, size_t count) {
  integers[which].resize(count);
  return integers[which].data();
}

/// Makes room for the last array of a list, whose earlier arrays stay.
EXPORTED(roomForFloats) float* room_for_floats(int which, size_t index, size_t count) {
  if (floats[which].size() <= index) floats[which].resize(index + 1);
  floats[which][index].resize(count);
  views[which].resize(index + 1);
  views[which][index] = {floats[which][index].data(), int64_t(count)};
  return floats[which][index].data();
}

/// Returns the model's description.
EXPORTED(load) const char* load_model(double size, int skips_checksum, int threads) {
  workers = team.workers(threads);
  std::set_new_handler([] { fail(SPARSETORCH_NO_MEMORY, "there is not enough memory"); });
  const auto read = [](void*, int64_t offset, int64_t count, uint8_t* into) {
    read_from_host(double(offset), size_t(count), into);
    return 1;
  };
  const sparsetorch_bytes bytes{.size = int64_t(size), .read = read};
  const sparsetorch_options options{.threads = 1,
                                    .instruction_sets = texts[kInstructionSets].c_str(),
                                    .kernels = texts[kKernels].c_str(),
                                    .skips_checksum = skips_checksum,
                                    .program = texts[kProgramKey].c_str()};
  sparsetorch_load(&bytes, &options, &model, nullptr);
  return sparsetorch_describe(model);
}

/// Returns the top of a stack for a helper, which the host sets before it calls `help`.
EXPORTED(newStack) Stack* new_stack() { return stacks.emplace_back(std::make_unique<Stack>()).get() + 1; }

EXPORTED(help) void help(int thread) { team.help(thread); }

EXPORTED(run) void run_model(int input_count, int output_count, int is_timed) {
  const sparsetorch_batch batch{.starts = view_of(kStarts),
                                .ids = view_of(kIds),
                                .types = view_of(kTypes),
                                .positions = view_of(kPositions),
                                .unpooled = view_of(kUnpooled),
                                .inputs = views[kInputs].data(),
                                .input_count = input_count,
                                .outputs = views[kOutputs].data(),
                                .output_count = output_count,
                                .step_seconds = is_timed ? views[kStepSeconds][0] : sparsetorch_floats{},
                                .workers = &workers};
  sparsetorch_run(model, &batch, nullptr);
}

}  // namespace sparsetorch::runtime
