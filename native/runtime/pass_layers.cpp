// A pass's Linear layers and convolutions: staging the input, and sharing the product among threads.
#include <cstring>
#include <type_traits>

#include "runtime/pass.h"

namespace sparsetorch::runtime {
namespace {

/// With fewer rows for each thread, threads share a layer's outputs instead.
constexpr int64_t kRowsPerThread = 48;
/// The rows that meet all of a layer's weights before the next ones do.
constexpr int64_t kBlockRows = 256;

/// Spreads an interval that holds 0 over the levels 0 to 255.
Quantizer quantizer_for(Interval interval) {
  const float step = (interval.high - interval.low) / 255;
  const float scale = step > 1e-30f ? step : 1e-30f;
  const float depth = -interval.low / scale + 0.5f;
  const auto zero = float(depth < 255 ? int(depth) : 255);
  return {scale, -zero, 255 - zero};
}

}  // namespace

void Pass::quantize_rows(const Step& step, Range rows) const {
  const Step& input = input_of(step);
  const Matrix values = matrix_of(input);
  const int64_t width = input.shape.width;
  const int64_t stride = program_.staging_of(step).stride;
  if (step.quantizer) {
    std::fill(&own_.quantizers[rows.begin], own_.quantizers.data() + rows.end, *step.quantizer);
    if (input.encoding) return;
    return loops_.encode(values, width, rows, *step.quantizer, &own_.staged[rows.begin * stride], stride);
  }
  // A few rows are measured before any is encoded, so that their divisions overlap.
  constexpr int64_t kFew = 4;
  for (int64_t first = rows.begin; first < rows.end; first += kFew) {
    const int64_t end = std::min(rows.end, first + kFew);
    for (int64_t row = first; row < end; row++) {
      own_.quantizers[row] = quantizer_for(loops_.measure(values, width, {row, row + 1}));
    }
    for (int64_t row = first; row < end; row++) {
      loops_.encode(values, width, {row, row + 1}, own_.quantizers[row], &own_.staged[row * stride], stride);
    }
  }
}

/// A window mixes pixels, so a whole image has one scale.
void Pass::scale_images(const Step& step) const {
  const Step& input = input_of(step);
  const int64_t area = input.shape.area();
  const int64_t parts = std::max<int64_t>(1, workers_.threads / item_count());
  if (!step.quantizer) {
    share_tasks(workers_, item_count() * parts, [&](int64_t task, int) {
      const Matrix image = from_row(matrix_of(input), task / parts * area);
      own_.intervals[task] = loops_.measure(image, input.shape.width, share_of(area, task % parts, parts));
    });
  }
  for (int64_t item = 0; item < item_count(); item++) {
    Interval whole{0, 0};
    for (int64_t part = 0; part < parts; part++) {
      const Interval interval = own_.intervals[item * parts + part];
      whole = {std::min(whole.low, interval.low), std::max(whole.high, interval.high)};
    }
    std::fill_n(&own_.quantizers[item * step.shape.area()], step.shape.area(),
                step.quantizer ? *step.quantizer : quantizer_for(whole));
  }
}

/// One line of an image, straight from the caller's values.
void Pass::stage_given_line(const Step& input, int64_t item, int64_t y, float* to) const {
  const Shape shape = input.shape;
  const float* image =
      batch_.inputs[input.input_number].data + (items_.begin + item) * shape.area() * shape.width;
  if (!input.is_features_first || shape.width == 1) {
    std::copy_n(image + y * shape.length * shape.width, shape.length * shape.width, to);
    return;
  }
  for (int64_t feature = 0; feature < shape.width; feature++) {
    const float* line = image + feature * shape.area() + y * shape.length;
    for (int64_t x = 0; x < shape.length; x++) to[x * shape.width + feature] = line[x];
  }
}

void Pass::stage_images(const Step& step) const {
  if (step.is_int8()) scale_images(step);
  const Step& input = input_of(step);
  const Shape image = input.shape;
  const Window& window = *step.window;
  const Staging staging = program_.staging_of(step);
  share(item_count() * staging.height, image.length * image.width, [&](Range lines, int) {
    int64_t padded_item = -1;
    Quantizer quantizer{};
    uint8_t zero[4] = {};
    for (int64_t line = lines.begin; line < lines.end; line++) {
      const int64_t item = line / staging.height;
      const int64_t y = line % staging.height - window.padding[0];
      if (step.is_int8() && item != padded_item) {
        alignas(64) float zeros[kPadding] = {};
        quantizer = own_.quantizers[item * step.shape.area()];
        loops_.encode({zeros, 0}, loops_.group, {0, 1}, quantizer, zero, 0);
        padded_item = item;
      }
      uint8_t* to = &own_.staged[line * staging.length * staging.stride];
      const auto pad = [&](int64_t x, int64_t pixels) {
        for (int64_t at = x * staging.stride; at < (x + pixels) * staging.stride; at += 4)
          std::memcpy(to + at, zero, 4);
      };
      if (y < 0 || y >= image.height) {
        pad(0, staging.length);
        continue;
      }
      pad(0, window.padding[1]);
      pad(window.padding[1] + image.length, window.padding[1]);
      uint8_t* inside = to + window.padding[1] * staging.stride;
      if (input.is_absorbed) {
        stage_given_line(input, item, y, reinterpret_cast<float*>(inside));
        continue;
      }
      const Matrix pixels = from_row(matrix_of(input), (item * image.height + y) * image.length);
      if (step.is_int8() && !input.encoding) {
        loops_.encode(pixels, image.width, {0, image.length}, quantizer, inside, staging.stride);
        continue;
      }
      const auto copy_pixels = [&](auto bytes) {
        for (int64_t x = 0; x < image.length; x++)
          std::memcpy(inside + x * bytes, from_row(pixels, x).data, bytes);
      };
      // With a size that the compiler knows, a grey or a coloured pixel is a move or two, and no call.
      if (staging.stride == 4) {
        copy_pixels(std::integral_constant<int64_t, 4>{});
      } else if (staging.stride == 12) {
        copy_pixels(std::integral_constant<int64_t, 12>{});
      } else {
        copy_pixels(staging.stride);
      }
    }
  });
}

Source Pass::source_of(const Step& step) {
  const Staging staging = program_.staging_of(step);
  int64_t* offsets = own_.row_offsets.data();
  Source source{own_.staged.data(), offsets, own_.segment_offsets.data(), 1, step.packed.words()};
  own_.segment_offsets[0] = 0;
  if (!step.window) {
    const Matrix input = matrix_of(input_of(step));
    const bool is_staged = step.is_int8() && !input_of(step).encoding;
    if (!is_staged) source.data = reinterpret_cast<const uint8_t*>(input.data);
    const int64_t stride = is_staged ? staging.stride : 4 * input.stride;
    const int64_t rows = row_count(step.shape);
    for (int64_t row = 0; row < rows; row++) offsets[row] = row * stride;
    return source;
  }

  const Window& window = *step.window;
  const int64_t down = window.stride[0] * staging.length * staging.stride;
  const int64_t right = window.stride[1] * staging.stride;
  const int64_t side = step.is_pooled ? 2 : 1;
  const Shape shape = step.shape;
  for (int64_t item = 0; item < item_count(); item++) {
    for (int64_t y = 0; y < shape.height; y++) {
      int64_t corner = item * staging.item_bytes() + y * side * down;
      for (int64_t x = 0; x < shape.length; x++, corner += side * right) {
        *offsets++ = corner;
        if (!step.is_pooled) continue;
        for (const int64_t other : {right, down, down + right}) *offsets++ = corner + other;
      }
    }
  }
  // Without dilation, the taps of a line are adjacent.
  const int64_t across = window.dilation[1] == 1 ? 1 : window.kernel[1];
  source.segments = window.kernel[0] * across;
  source.segment_words /= source.segments;
  for (int64_t segment = 0; segment < source.segments; segment++) {
    const int64_t y = segment / across * window.dilation[0];
    const int64_t x = segment % across * window.dilation[1];
    own_.segment_offsets[segment] = (y * staging.length + x) * staging.stride;
  }
  return source;
}

void Pass::run_layer(const Step& step) {
  if (step.window) stage_images(step);
  const PackedWeight& weight = step.packed;
  Product product = weight.product(source_of(step), finish_of(step));
  product.is_pooled = step.is_pooled;
  const bool quantizes = step.is_int8() && !step.window && !step.reuses_levels;
  const int64_t rows = row_count(step.shape);
  const int64_t inputs = input_of(step).shape.width;
  const int64_t threads = workers_.threads;

  // Threads that share rows each read all the weights; those that share outputs, all the rows.
  const bool has_heavy_weight =
      !weight.is_sparse() && weight.bytes() > 4 * rows * (inputs + step.shape.width);
  const bool shares_outputs = threads > 1 && (rows < kRowsPerThread * threads || has_heavy_weight);
  const int64_t columns = shares_outputs ? std::min(threads, weight.strips()) : 1;
  const int64_t unit = weight.kernel().tile.rows;
  const int64_t units = divide_up(rows, unit);
  const int64_t blocks = std::min(units, round_up(divide_up(rows, kBlockRows), threads / columns));
  if (quantizes && columns > 1) share(rows, inputs, [&](Range own, int) { quantize_rows(step, own); });
  share_tasks(workers_, blocks * columns, [&](int64_t task, int thread) {
    const Range block = share_of(units, task % blocks, blocks);
    const Range own{block.begin * unit, std::min(rows, block.end * unit)};
    if (quantizes && columns == 1) quantize_rows(step, own);
    weight.kernel().multiply(product, own, share_of(weight.strips(), task / blocks, columns),
                             workspaces_[thread].scratch.data());
  });
}

}  // namespace sparsetorch::runtime
