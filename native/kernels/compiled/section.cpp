// The operator that compile() puts in the place of each part of a model that the runtime can run.
// Its composite version is the graph that it replaces.
#include "kernels/compiled/section.h"

#include <ATen/Parallel.h>
#include <ATen/ops/empty.h>
#include <torch/library.h>

namespace sparsetorch {
namespace {

// Its address tells a section's tensor from any other.
void deleteSection(void* context) {
  const std::unique_ptr<runtime::Entry> entry(static_cast<runtime::Entry*>(context));
  entry->release(entry->owner);
}

// On libtorch's threads, since a second pool would fight them for the cores.
void runOnThreads(void*, int count, sparsetorch_work work, const void* closure) {
  at::parallel_for(0, count, 1, [&](int64_t thread, int64_t) { work(closure, static_cast<int>(thread)); });
}

std::vector<at::Tensor> runSection(const at::Tensor& box, at::TensorList given, int64_t items, int64_t tokens,
                                   at::IntArrayRef outputSizes) {
  const auto* entry = box.storage().data_ptr().cast_context<runtime::Entry>(deleteSection);
  TORCH_CHECK(entry, "the section must come from compile()");
  std::vector<at::Tensor> tensors;
  for (const at::Tensor& input : given) tensors.push_back(input.to(at::kCPU, at::kFloat).contiguous());
  for (const int64_t size : outputSizes) tensors.push_back(at::empty({size}, at::kFloat));
  std::vector<sparsetorch_floats> values;
  for (const at::Tensor& tensor : tensors) {
    values.push_back({const_cast<float*>(tensor.const_data_ptr<float>()), tensor.numel()});
  }
  TORCH_CHECK(items >= 1 && tokens >= 1 && tokens <= INT32_MAX / items, "the batch is empty or too large");
  std::vector<int32_t> starts;
  for (int64_t item = 0; item <= items; item++) starts.push_back(static_cast<int32_t>(item * tokens));
  const sparsetorch_workers workers{at::get_num_threads(), nullptr, runOnThreads};
  const sparsetorch_batch batch{.starts = {starts.data(), std::ssize(starts)},
                                .inputs = values.data(),
                                .input_count = std::ssize(given),
                                .outputs = values.data() + given.size(),
                                .output_count = std::ssize(outputSizes),
                                .workers = &workers};
  sparsetorch_error error;
  TORCH_CHECK(entry->run(entry->owner, &batch, &error) == SPARSETORCH_OK, error.message);
  return {tensors.begin() + given.size(), tensors.end()};
}

}  // namespace

at::Tensor boxSection(const runtime::Entry& entry) {
  const at::Tensor box = at::empty({0}, at::kByte);
  auto* own = new runtime::Entry(entry);
  own->owner = entry.retain(entry.owner);
  box.storage().set_data_ptr_noswap({nullptr, own, deleteSection, at::kCPU});
  return box;
}

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "run_section(Tensor section, Tensor[] inputs, int items, int tokens, int[] output_sizes) -> Tensor[]",
      runSection);
}

}  // namespace sparsetorch
