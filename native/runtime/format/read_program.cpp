#include "runtime/format/read_program.h"

#include <algorithm>
#include <cmath>
#include <span>

namespace sparsetorch::runtime {
namespace {

using Names = std::span<const char* const>;

bool has(Names names, const std::string& name) { return std::ranges::find(names, name) != names.end(); }

template <typename Enum>
Enum choice_of(const Json& value, Names names, const char* kind) {
  const auto found = std::ranges::find(names, value.text());
  if (found == names.end()) lack(std::string(kind) + ":" + value.text());
  return Enum(found - names.begin());
}

/// `known` has a space before and after each key.
void check_keys(const Json& object, std::string_view known) {
  for (const std::string& key : object.keys()) {
    if (known.find(std::string(" ").append(key).append(" ")) == known.npos) lack("key:" + key);
  }
}

template <typename Convert>
auto list_of(const Json* value, const Convert& convert) {
  std::vector<decltype(convert(*value))> items;
  if (!value) return items;
  for (const Json& item : value->items()) items.push_back(convert(item));
  return items;
}

template <typename Convert>
auto optional_of(const Json* value, const Convert& convert) {
  return value ? std::optional(convert(*value)) : std::nullopt;
}

bool is_set(const Json* flag) { return flag && flag->boolean(); }
int64_t integer_of(const Json& value) { return value.integer(); }

/// JSON has no infinities, so they are spelt out.
float float_of(const Json& value) {
  if (!value.is_text()) return float(value.number());
  if (value.text() == "NaN") return NAN;
  require(value.text() == "Infinity" || value.text() == "-Infinity", "a number in its program is malformed");
  return value.text() == "Infinity" ? INFINITY : -INFINITY;
}

std::array<float, 3> numbers_of(const Json* value) {
  std::vector<float> numbers = list_of(value, float_of);
  require(numbers.size() <= 3, "a step has too many numbers");
  numbers.resize(3);
  return {numbers[0], numbers[1], numbers[2]};
}

Quantizer quantizer_of(const Json& value) {
  const auto [scale, low, high] = numbers_of(&value);
  return {scale, low, high};
}

Window window_of(const Json& value) {
  check_keys(value, " kernel stride padding dilation ");
  Window window{};
  const auto read = [&](const char* name, int64_t (&pair)[2]) {
    const std::vector<int64_t> sizes = list_of(&value.at(name), integer_of);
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
Shape shape_of(const Json* value) {
  const std::vector<int64_t> sizes = list_of(value, integer_of);
  if (sizes.size() == 3) return {false, sizes[0], sizes[1], sizes[2]};
  return {true, 1, 1, sizes.size() == 1 ? sizes[0] : 0};
}

MaybeTensor tensor_of(const Json* reference, const ModelFile& file) {
  if (!reference) return std::nullopt;
  check_keys(*reference, " tensor encoding ");
  const auto encoding = choice_of<Encoding>(reference->at("encoding"), kEncodingNames, "encoding");
  return file.tensor(reference->at("tensor").text(), encoding);
}

PostOpSource post_op_of(const Json& given, const ModelFile& file) {
  const auto kind = choice_of<PostOpKind>(given.at("op"), kPostOpKindNames, "post_op");
  check_keys(given, " op numbers input constant ");
  return {.kind = kind,
          .numbers = numbers_of(given.find("numbers")),
          .input = optional_of(given.find("input"), integer_of),
          .constant = tensor_of(given.find("constant"), file)};
}

[[gnu::cold]] StepSource step_of(const Json& given, const ModelFile& file) {
  const auto operation = choice_of<Operation>(given.at("op"), kOperationNames, "op");
  const OperatorRule& rule = kOperatorRules[int(operation)];
  check_keys(given, rule.keys);
  const int64_t input_count = std::ssize(given.at("inputs").items());
  require(input_count >= rule.least_inputs && input_count <= rule.most_inputs,
          "a step has the wrong number of inputs");

  const auto tensor = [&](const char* key) { return tensor_of(given.find(key), file); };
  const bool is_lookup = operation == Operation::kLookup;
  const bool is_pool = operation == Operation::kPool;
  return {
      .operation = operation,
      .inputs = list_of(given.find("inputs"), integer_of),
      .post_ops = list_of(given.find("post_ops"), [&](const Json& own) { return post_op_of(own, file); }),
      .weight = tensor("weight"),
      .mask = tensor("mask"),
      .codebook = tensor("codebook"),
      .scales = tensor("scales"),
      .bias = tensor("bias"),
      .window = optional_of(given.find("window"), window_of),
      .quantizer = optional_of(given.find("quantizer"), quantizer_of),
      .shape = shape_of(given.find("shape")),
      .is_features_first = is_set(given.find("features_first")),
      .index = is_lookup ? choice_of<Index>(given.at("index"), kIndexNames, "index") : Index::kPositions,
      .pooling =
          is_pool ? choice_of<Pooling>(given.at("pooling"), kPoolingNames, "pooling") : Pooling::kFirst,
      .heads = optional_of(given.find("heads"), integer_of).value_or(1),
      .epsilon = optional_of(given.find("epsilon"), float_of).value_or(0),
      .is_rms = is_set(given.find("rms")),
      .operand_quantizers = list_of(given.find("operand_quantizers"), quantizer_of),
      .scale = optional_of(given.find("scale"), float_of),
      .fill = optional_of(given.find("fill"), float_of).value_or(-INFINITY),
      .is_causal = is_set(given.find("causal")),
      .reach = optional_of(given.find("reach"), integer_of),
      .buckets = tensor("buckets"),
      .bucket_keys = tensor("bucket_keys"),
      .bucket_queries = tensor("bucket_queries"),
  };
}

Output output_of(const Json& given) {
  check_keys(given, " step features_first ");
  return {given.at("step").integer(), is_set(given.find("features_first"))};
}

}  // namespace

void check_features(const ModelFile& file) {
  const std::string& version = file.metadata("format_version");
  if (version != kFormatVersion) lack("format " + version);
  const Json features = Json::parse(file.metadata("requires"));
  for (const Json& feature : features.items()) {
    const std::string& name = feature.text();
    // The caller tokenizes, chooses a tier and reads the results, and so judges these itself.
    const bool is_callers =
        name.starts_with("tokenizer:") || name.starts_with("task:") || name.starts_with("cascade:");
    if (!is_callers && !has(kEngineFeatures, name)) lack(name);
  }
}

[[gnu::cold]] ProgramSource read_program(const ModelFile& file, const char* key) {
  const Json program = Json::parse(file.metadata(key));
  check_keys(program, " steps outputs ");
  return {.steps = list_of(&program.at("steps"), [&](const Json& step) { return step_of(step, file); }),
          .outputs = list_of(&program.at("outputs"), output_of)};
}

}  // namespace sparsetorch::runtime
