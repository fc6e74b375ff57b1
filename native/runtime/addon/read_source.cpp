#include "runtime/addon/read_source.h"

#include <algorithm>

#if defined(__x86_64__)
#include <cpuid.h>
#elif defined(__linux__)
#include <sys/auxv.h>
#endif

namespace sparsetorch::runtime {
namespace {

/// The loops that this CPU can run, the widest first.
std::vector<const Loops*> usable_loops() {
  std::vector<const Loops*> usable;
#if defined(__x86_64__)
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  unsigned features = 0;
  unsigned unused = 0;
  __get_cpuid_count(7, 1, &features, &unused, &unused, &unused);
  if (__builtin_cpu_supports("avx512vnni") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
    usable.push_back(&vnni_loops);
  }
  constexpr unsigned kAvxVnni = 1 << 4;
  if (has_avx2 && (features & kAvxVnni)) usable.push_back(&avxvnni_loops);
  if (has_avx2) usable.push_back(&avx2_loops);
#elif defined(__aarch64__) && defined(__APPLE__)
  usable.push_back(&dotprod_loops);
#elif defined(__aarch64__) && defined(__linux__)
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) usable.push_back(&dotprod_loops);
#endif
  usable.push_back(&baseline_loops);
  return usable;
}

template <typename Convert>
auto list_of(Napi::Value value, Convert convert) {
  std::vector<decltype(convert(value))> items;
  if (value.IsUndefined()) return items;
  const auto array = value.As<Napi::Array>();
  for (uint32_t at = 0; at < array.Length(); at++) items.push_back(convert(array.Get(at)));
  return items;
}

template <typename Convert>
auto optional_of(Napi::Value value, Convert convert) {
  return value.IsUndefined() ? std::nullopt : std::optional(convert(value));
}

int64_t integer_of(Napi::Value value) { return value.As<Napi::Number>().Int64Value(); }
float float_of(Napi::Value value) { return value.As<Napi::Number>().FloatValue(); }
std::string text_of(Napi::Value value) { return value.As<Napi::String>(); }

/// By default the first.
template <typename Enum>
Enum choice_of(Napi::Value value, std::initializer_list<const char*> names) {
  if (value.IsUndefined()) return Enum{};
  const auto found = std::find(names.begin(), names.end(), text_of(value));
  require(found != names.end(), "a step has an unknown setting");
  return Enum(found - names.begin());
}

const Loops* choose_loops(Napi::Value allowed) {
  const std::vector<std::string> names = list_of(allowed, text_of);
  for (const Loops* loops : usable_loops()) {
    if (std::find(names.begin(), names.end(), loops->name) != names.end()) return loops;
  }
  return &baseline_loops;
}

StoredTensor tensor_of(Napi::Value value) {
  const auto given = value.As<Napi::Object>();
  StoredTensor tensor{.rows = integer_of(given.Get("rows")),
                      .columns = integer_of(given.Get("columns")),
                      .element = choice_of<Element>(given.Get("dtype"), {"F32", "I8", "U8"})};
  if (given.Get("bytes").IsUndefined()) {
    tensor.offset = integer_of(given.Get("offset"));
  } else {
    const auto bytes = given.Get("bytes").As<Napi::Uint8Array>();
    tensor.memory = bytes.Data();
    tensor.memory_bytes = int64_t(bytes.ByteLength());
  }
  return tensor;
}

std::array<float, 3> numbers_of(Napi::Value value) {
  std::vector<float> numbers = list_of(value, float_of);
  numbers.resize(3);
  return {numbers[0], numbers[1], numbers[2]};
}

Quantizer quantizer_of(Napi::Value value) {
  const auto [scale, low, high] = numbers_of(value);
  return {scale, low, high};
}

EdgeSource edge_of(Napi::Value value) {
  const auto given = value.As<Napi::Object>();
  return {
      choice_of<EdgeKind>(given.Get("op"), {"add", "multiply", "affine", "clamp", "quantize", "leaky_relu",
                                            "gelu", "gelu_tanh", "silu", "tanh", "sigmoid", "hardswish"}),
      numbers_of(given.Get("numbers")), optional_of(given.Get("input"), integer_of),
      optional_of(given.Get("constant"), tensor_of)};
}

Window window_of(Napi::Value value) {
  Window window{};
  const auto read = [&](const char* name, int64_t (&pair)[2]) {
    const std::vector<int64_t> sizes = list_of(value.As<Napi::Object>().Get(name), integer_of);
    require(sizes.size() == 2, "a window is malformed");
    std::copy_n(sizes.begin(), 2, pair);
  };
  read("kernel", window.kernel);
  read("stride", window.stride);
  read("padding", window.padding);
  read("dilation", window.dilation);
  return window;
}

/// `[height, length, width]`, or `[width]` for any number of tokens.
Shape shape_of(Napi::Value value) {
  const std::vector<int64_t> sizes = list_of(value, integer_of);
  if (sizes.size() == 3) return {false, sizes[0], sizes[1], sizes[2]};
  return {true, 1, 1, sizes.size() == 1 ? sizes[0] : 0};
}

StepSource step_of(Napi::Value value) {
  const auto given = value.As<Napi::Object>();
  const auto tensor = [&](const char* name) { return optional_of(given.Get(name), tensor_of); };
  return {
      .operation =
          choice_of<Operation>(given.Get("op"), {"input", "lookup", "linear", "depthwise", "max_pool", "norm",
                                                 "attention", "pool", "map", "concat", "flatten", "angles",
                                                 "rotary", "softmax", "log_softmax", "prefix"}),
      .inputs = list_of(given.Get("inputs"), integer_of),
      .edges = list_of(given.Get("edges"), edge_of),
      .weight = tensor("weight"),
      .mask = tensor("mask"),
      .scales = tensor("scales"),
      .bias = tensor("bias"),
      .window = optional_of(given.Get("window"), window_of),
      .quantizer = optional_of(given.Get("quantizer"), quantizer_of),
      .shape = shape_of(given.Get("shape")),
      .is_features_first = given.Get("features_first").ToBoolean(),
      .index = choice_of<Index>(given.Get("index"), {"input_ids", "token_type_ids", "positions"}),
      .pooling = choice_of<Pooling>(given.Get("pooling"),
                                    {"first", "last", "mean", "max", "root_mean", "weighted_mean"}),
      .heads = optional_of(given.Get("heads"), integer_of).value_or(1),
      .epsilon = optional_of(given.Get("epsilon"), float_of).value_or(0),
      .is_rms = given.Get("rms").ToBoolean(),
      .operand_quantizers = list_of(given.Get("operand_quantizers"), quantizer_of),
      .scale = optional_of(given.Get("scale"), float_of),
      .fill = optional_of(given.Get("fill"), float_of).value_or(-__builtin_inff()),
      .is_causal = given.Get("causal").ToBoolean(),
      .reach = optional_of(given.Get("reach"), integer_of),
      .buckets = tensor("buckets"),
      .bucket_keys = tensor("bucket_keys"),
      .bucket_queries = tensor("bucket_queries"),
  };
}

Output output_of(Napi::Value value) {
  const auto given = value.As<Napi::Object>();
  return {integer_of(given.Get("step")), given.Get("features_first").ToBoolean()};
}

}  // namespace

ProgramSource read_source(Napi::Object given) {
  return {list_of(given.Get("steps"), step_of), list_of(given.Get("outputs"), output_of),
          optional_of(given.Get("file"), text_of).value_or(""), choose_loops(given.Get("instructionSets")),
          choice_of<KernelChoice>(given.Get("kernels"), {"measured", "dense", "sparse"})};
}

}  // namespace sparsetorch::runtime
