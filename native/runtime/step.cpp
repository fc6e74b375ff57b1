#include "runtime/step.h"

#include <cmath>

#include "runtime/rates.h"

namespace sparsetorch::runtime {
namespace {

constexpr int64_t kMostWidth = 1 << 22;
constexpr int64_t kMostArea = 1 << 24;
constexpr int64_t kMostWindow = 1 << 12;
constexpr size_t kMostPostOps = 16;

bool is_within(int64_t value, int64_t low, int64_t high) { return value >= low && value <= high; }

void check_quantizer(Quantizer quantizer) {
  const auto [scale, low, high] = quantizer;
  require(low <= 0 && high >= 0 && high - low <= 255 && low == std::floor(low) && high == std::floor(high),
          "a quantizer's levels do not fit a byte");
}

class StepLoader {
 public:
  StepLoader(Step& step, const std::vector<Step>& earlier, TensorReader& reader, const ProgramSource& program)
      : step_(step), earlier_(earlier), reader_(reader), program_(program) {}

  void load() {
    if (step_.quantizer) check_quantizer(*step_.quantizer);
    const Shape shape = load_operation();
    require(is_within(shape.width, 1, kMostWidth) && is_within(shape.height, 1, kMostArea) &&
                is_within(shape.length, 1, kMostArea / shape.height),
            "a step's result is empty or too large");
    step_.shape = shape;
    require(step_.post_ops.size() <= kMostPostOps, "a step has too many post-ops");
    for (const PostOpSource& post_op : step_.post_ops) step_.constants.push_back(load_post_op(post_op));
  }

 private:
  Shape shape_of(int64_t position) const {
    require(is_within(position, 0, int64_t(earlier_.size()) - 1), "a step reads one that is not before it");
    return earlier_[position].shape;
  }

  Shape input(size_t which) const { return shape_of(step_.inputs[which]); }

  Shape load_operation() {
    switch (step_.operation) {
      case Operation::kInput:
        return step_.shape;
      case Operation::kLookup:
        step_.table = Table(step_, reader_);
        return {true, 1, 1, step_.table.width()};
      case Operation::kNeighbours:
        require(input(0).is_ragged && is_within(step_.reach.value_or(0), 1, kMostWindow),
                "neighbours have no tokens, or no reach");
        return input(0).with_width((2 * *step_.reach + 1) * input(0).width);
      case Operation::kLinear:
        return load_linear();
      case Operation::kDepthwise:
        return load_depthwise();
      case Operation::kMaxPool:
        return slid(input(0));
      case Operation::kNorm:
        return load_norm();
      case Operation::kAttention:
        return load_attention();
      case Operation::kPool:
        return {false, 1, 1, input(0).width};
      case Operation::kMap:
      case Operation::kSoftmax:
      case Operation::kLogSoftmax:
        return input(0);
      case Operation::kConcat:
        return joined();
      case Operation::kPrefix:
        return load_prefix();
      case Operation::kFlatten:
        require(!input(0).is_ragged, "tokens cannot be flattened");
        return {false, 1, 1, input(0).area() * input(0).width};
      case Operation::kAngles:
        require(step_.weight.has_value(), "angles have no frequencies");
        step_.weight_values = reader_.vector(step_.weight, step_.weight->rows);
        return {true, 1, 1, 2 * step_.weight->rows};
      case Operation::kRotary:
        require(input(1).width % 2 == 0 && input(1).width <= head_width(input(0)) &&
                    input(1) == input(0).with_width(input(1).width),
                "angles do not fit their heads");
        return input(0);
    }
    fail(SPARSETORCH_FAULT, "a step is of no known kind");
  }

  int64_t head_width(Shape shape) const {
    require(step_.heads >= 1 && shape.width % step_.heads == 0, "the heads do not divide the width");
    return shape.width / step_.heads;
  }

  Shape joined() const {
    int64_t width = 0;
    for (size_t which = 0; which < step_.inputs.size(); which++) {
      require(input(which).with_width(0) == input(0).with_width(0), "joined steps differ in their rows");
      width += input(which).width;
    }
    return input(0).with_width(width);
  }

  Shape load_prefix() {
    const Shape shape = input(0);
    require(step_.weight && !shape.is_ragged, "a prefix has no rows, or is put before tokens");
    step_.weight_values = reader_.rows(step_.weight, step_.weight->rows, shape.width, shape.width);
    return {false, 1, step_.weight->rows + shape.area(), shape.width};
  }

  /// Completes the window, and gives the shape that it makes.
  Shape slid(Shape image) {
    require(step_.window && !image.is_ragged, "a window has no image");
    Window& window = *step_.window;
    for (const int axis : {0, 1}) {
      require(is_within(window.kernel[axis], 1, kMostWindow) &&
                  is_within(window.stride[axis], 1, kMostWindow) &&
                  is_within(window.padding[axis], 0, kMostWindow) &&
                  is_within(window.dilation[axis], 1, kMostWindow),
              "a window is malformed");
      window.input[axis] = axis == 0 ? image.height : image.length;
      const int64_t extent = window.dilation[axis] * (window.kernel[axis] - 1) + 1;
      const int64_t room = window.input[axis] + 2 * window.padding[axis] - extent;
      require(room >= 0, "an image is smaller than its window");
      window.output[axis] = room / window.stride[axis] + 1;
    }
    return {false, window.output[0], window.output[1], image.width};
  }

  int64_t taps() const { return step_.window ? step_.window->kernel[0] * step_.window->kernel[1] : 1; }

  void sum_weights(const Aligned<uint8_t>& rows, int64_t inputs) {
    require(inputs <= kMostInt8Inputs, "an int8 layer has too many inputs");
    const int64_t outputs = int64_t(rows.size()) / inputs;
    step_.scale_values = reader_.vector(step_.scales, outputs);
    step_.weight_sums.resize(step_.scale_values.size());
    for (int64_t output = 0; output < outputs; output++) {
      int32_t sum = 0;
      for (int64_t at = 0; at < inputs; at++) sum += int8_t(rows[output * inputs + at]);
      step_.weight_sums[output] = sum;
    }
  }

  Shape load_linear() {
    const Loops& loops = *program_.loops;
    const int64_t channels = input(0).width;
    const Shape shape = step_.window ? slid(input(0)) : input(0);
    Aligned<uint8_t> rows = reader_.weight(step_, taps() * channels);
    const bool is_int8 = step_.weight->encoding != Encoding::kFloat32;
    if (is_int8) sum_weights(rows, taps() * channels);
    const WeightWords words = to_words(std::move(rows), taps(), channels, is_int8, loops);
    const bool is_sparse = program_.kernels == KernelChoice::kMeasured
                               ? is_sparse_faster(words, loops)
                               : program_.kernels == KernelChoice::kSparse;
    step_.packed = PackedWeight(words, is_sparse ? loops.sparse : loops.dense);
    step_.bias_values = reader_.bias(step_.bias, words.outputs);
    return shape.with_width(words.outputs);
  }

  Shape load_depthwise() {
    const Shape shape = slid(input(0));
    step_.weight_values = reader_.rows(step_.weight, taps(), shape.width, shape.stride());
    step_.bias_values = reader_.bias(step_.bias, shape.width);
    return shape;
  }

  Shape load_norm() {
    const int64_t width = head_width(input(0));
    step_.weight_values = reader_.vector(step_.weight, width);
    step_.bias_values = reader_.bias(step_.bias, width);
    return input(0);
  }

  void load_buckets(int64_t width) {
    require(step_.bucket_keys && !step_.bias, "buckets have no keys");
    const int64_t distances = step_.buckets->rows;
    const Aligned<float> numbers = reader_.vector(step_.buckets, distances);
    step_.bucket_count = step_.bucket_keys->columns;
    require(distances % 2 == 1 && distances > 1 && is_within(step_.bucket_count, 1, kMostWindow),
            "buckets are malformed");
    step_.radius = distances / 2;
    for (int64_t at = 0; at < distances; at++) {
      require(numbers[at] >= 0 && numbers[at] < float(step_.bucket_count), "a distance has no bucket");
      step_.bucket_values.push_back(int32_t(numbers[at]));
    }
    step_.bucket_key_values =
        reader_.rows(step_.bucket_keys, width, step_.bucket_count, step_.bucket_stride());
    step_.bucket_query_values =
        reader_.rows(step_.bucket_queries, width, step_.bucket_count, step_.bucket_stride());
  }

  void check_integer_attention(int64_t width) const {
    const auto& quantizers = step_.operand_quantizers;
    require(quantizers.size() == 3 && step_.quantizer && width <= kMostInt8Inputs,
            "attention lacks a quantizer");
    require(!step_.is_causal && !step_.reach && !step_.bias && !step_.buckets,
            "attention in integers must be plain");
    for (const Quantizer quantizer : quantizers) check_quantizer(quantizer);
    for (const Quantizer quantizer : {quantizers[1], quantizers[2]}) {
      require(quantizer.low >= -128 && quantizer.high <= 127, "keys and values must fit signed bytes");
    }
  }

  /// Queries, keys, values, and perhaps which keys count. One query alone is its item's first token's.
  Shape load_attention() {
    const Shape query = input(0);
    const Shape key = input(1);
    const int64_t width = head_width(query);
    const bool has_all_queries = query == key.with_width(query.width);
    const bool has_one_query = !query.is_ragged && query.area() == 1;
    require((has_all_queries || has_one_query) && input(2) == key && key.width % width == 0 &&
                query.width % key.width == 0,
            "queries, keys and values do not fit one another");
    require(step_.inputs.size() == 3 || input(3) == key.with_width(1), "a mask does not fit its keys");
    require(is_within(step_.reach.value_or(0), 0, kMostArea), "attention's reach is malformed");
    if (!step_.operand_quantizers.empty()) check_integer_attention(width);
    if (step_.buckets) load_buckets(query.width);
    if (step_.bias) {
      const int64_t distances = step_.bias->columns;
      require(distances % 2 == 1 && distances > 1, "a bias does not fit its distances");
      step_.radius = distances / 2;
      step_.bias_values = reader_.rows(step_.bias, step_.heads, distances, distances);
    }
    return query;
  }

  Aligned<float> load_post_op(const PostOpSource& post_op) {
    const Shape shape = step_.shape;
    const bool has_operand = post_op.kind == PostOpKind::kAdd || post_op.kind == PostOpKind::kMultiply;
    require(int(post_op.input.has_value()) + int(post_op.constant.has_value()) == int(has_operand),
            "a post-op has the wrong operands");
    if (post_op.input) {
      const Shape other = shape_of(*post_op.input);
      require(other == shape || (!shape.is_ragged && other == Shape{false, 1, 1, shape.width}),
              "a post-op's operand does not fit its step");
    }
    if (!post_op.constant) return {};
    const int64_t rows = post_op.constant->rows == 1 ? 1 : shape.area();
    return reader_.rows(post_op.constant, rows, shape.width, shape.stride());
  }

  Step& step_;
  const std::vector<Step>& earlier_;
  TensorReader& reader_;
  const ProgramSource& program_;
};

}  // namespace

Step load_step(const StepSource& source, const std::vector<Step>& earlier, TensorReader& reader,
               const ProgramSource& program) {
  Step step{source};
  StepLoader(step, earlier, reader, program).load();
  return step;
}

}  // namespace sparsetorch::runtime
