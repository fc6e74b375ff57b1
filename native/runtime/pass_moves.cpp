// A pass's steps that mostly move values, and so need no loops of their own for each instruction set.
#include <cmath>
#include <cstring>

#include "runtime/pass.h"

namespace sparsetorch::runtime {

/// Copies rows from the caller's values, or to them.
void Pass::exchange(const Step& step, Values values, bool is_features_first, bool reads, Range rows) const {
  const Shape shape = step.shape;
  const Matrix own = matrix_of(step);
  float* given = values.data + batch_.rows_before(items_.begin, shape) * shape.width;
  if (!is_features_first || shape.area() == 1) {
    for (int64_t row = rows.begin; row < rows.end; row++) {
      float* inner = from_row(own, row).data;
      float* outer = given + row * shape.width;
      std::copy_n(reads ? outer : inner, shape.width, reads ? inner : outer);
    }
    return;
  }
  // A cache line of each plane at a time.
  for (int64_t row = rows.begin; row < rows.end;) {
    const int64_t place = row % shape.area();
    const int64_t count = std::min({kPadding, rows.end - row, shape.area() - place});
    float* plane = given + (row - place) * shape.width + place;
    for (int64_t feature = 0; feature < shape.width; feature++, plane += shape.area()) {
      float* column = from_row(own, row, feature).data;
      if (reads) {
        for (int64_t at = 0; at < count; at++) column[at * own.stride] = plane[at];
      } else {
        for (int64_t at = 0; at < count; at++) plane[at] = column[at * own.stride];
      }
    }
    row += count;
  }
}

void Pass::look_up(const Step& step, Range rows) const {
  const int32_t* indices = &batch_.indices(step.index)[batch_.starts[items_.begin]];
  for (int64_t row = rows.begin; row < rows.end; row++) {
    step.table.read(indices[row], from_row(matrix_of(step), row).data);
  }
}

/// The rows from `reach` before each token to `reach` after it, side by side. Beyond its text they are zeros.
void Pass::gather_neighbours(const Step& step, Range rows) const {
  const Step& input = input_of(step);
  const int64_t width = input.shape.width;
  int64_t item = 0;
  for (int64_t row = rows.begin; row < rows.end; row++) {
    while (rows_of(item, input.shape).end <= row) item++;
    const Range text = rows_of(item, input.shape);
    float* out = from_row(matrix_of(step), row).data;
    for (int64_t other = row - *step.reach; other <= row + *step.reach; other++, out += width) {
      if (other < text.begin || other >= text.end)
        std::fill_n(out, width, 0);
      else
        std::copy_n(from_row(matrix_of(input), other).data, width, out);
    }
  }
}

void Pass::pool(const Step& step, Range items) const {
  const Step& input = input_of(step);
  const int64_t width = step.shape.width;
  const Pooling pooling = step.pooling;
  for (int64_t item = items.begin; item < items.end; item++) {
    const Range rows = rows_of(item, input.shape);
    float* __restrict out = from_row(matrix_of(step), item).data;
    const int64_t skipped = batch_.unpooled.empty() ? 0 : batch_.unpooled[items_.begin + item];
    const int64_t first = std::min(rows.begin + skipped, rows.end - 1);
    if (pooling == Pooling::kFirst || pooling == Pooling::kLast) {
      std::copy_n(from_row(matrix_of(input), pooling == Pooling::kFirst ? first : rows.end - 1).data, width,
                  out);
      continue;
    }
    std::fill_n(out, width, pooling == Pooling::kMax ? -INFINITY : 0);
    float total = 0;
    for (int64_t row = first; row < rows.end; row++) {
      const float* x = from_row(matrix_of(input), row).data;
      const float weight = pooling == Pooling::kWeightedMean ? float(row - rows.begin + 1) : 1;
      total += weight;
      if (pooling == Pooling::kMax) {
        for (int64_t at = 0; at < width; at++) {
          // With no branch, so that it is done in vectors.
          const bool replaces = (x[at] > out[at]) | (x[at] != x[at]);
          out[at] = replaces ? x[at] : out[at];
        }
      } else {
        for (int64_t at = 0; at < width; at++) out[at] += weight * x[at];
      }
    }
    if (pooling == Pooling::kMax) continue;
    const float divisor = pooling == Pooling::kRootMean ? std::sqrt(total) : total;
    for (int64_t at = 0; at < width; at++) out[at] /= divisor;
  }
}

void Pass::concatenate(const Step& step, Range rows) const {
  for (int64_t row = rows.begin; row < rows.end; row++) {
    float* out = from_row(matrix_of(step), row).data;
    for (size_t which = 0; which < step.inputs.size(); which++) {
      const Step& input = input_of(step, which);
      out = std::copy_n(from_row(matrix_of(input), row).data, input.shape.width, out);
    }
  }
}

/// The step's own rows, and then each item's.
void Pass::prefix(const Step& step, Range rows) const {
  const Step& input = input_of(step);
  const int64_t width = step.shape.width;
  const int64_t count = step.shape.area() - input.shape.area();
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const int64_t item = row / step.shape.area();
    const int64_t place = row % step.shape.area();
    const float* from = place < count ? &step.weight_values[place * width]
                                      : from_row(matrix_of(input), row - (item + 1) * count).data;
    std::copy_n(from, width, from_row(matrix_of(step), row).data);
  }
}

/// An item's rows, one after another; or its planes, if features come first.
void Pass::flatten(const Step& step, Range items) const {
  const Shape shape = input_of(step).shape;
  const int64_t row_step = step.is_features_first ? 1 : shape.width;
  const int64_t feature_step = step.is_features_first ? shape.area() : 1;
  for (int64_t item = items.begin; item < items.end; item++) {
    float* out = from_row(matrix_of(step), item).data;
    for (int64_t row = 0; row < shape.area(); row++) {
      const float* x = from_row(matrix_of(input_of(step)), item * shape.area() + row).data;
      for (int64_t at = 0; at < shape.width; at++) out[row * row_step + at * feature_step] = x[at];
    }
  }
}

void Pass::softmax(const Step& step, Range rows) const {
  const int64_t width = step.shape.width;
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const float* x = from_row(matrix_of(input_of(step)), row).data;
    float* out = from_row(matrix_of(step), row).data;
    const float top = *std::max_element(x, x + width);
    double total = 0;
    for (int64_t at = 0; at < width; at++) total += std::exp(x[at] - top);
    const auto log_total = float(std::log(total));
    for (int64_t at = 0; at < width; at++) {
      const float logarithm = x[at] - top - log_total;
      out[at] = step.operation == Operation::kLogSoftmax ? logarithm : std::exp(logarithm);
    }
  }
}

/// The cosines, and then the sines, of a token's position times each frequency.
void Pass::find_angles(const Step& step, Range rows) const {
  const int64_t half = step.shape.width / 2;
  const int32_t* positions = &batch_.positions[batch_.starts[items_.begin]];
  for (int64_t row = rows.begin; row < rows.end; row++) {
    float* out = from_row(matrix_of(step), row).data;
    for (int64_t at = 0; at < half; at++) {
      const float angle = float(positions[row]) * step.weight_values[at];
      out[at] = std::cos(angle);
      out[half + at] = std::sin(angle);
    }
  }
}

/// Turns each pair (x[i], x[i + half]) of every head by its angle.
void Pass::rotate(const Step& step, Range rows) const {
  const int64_t width = step.shape.width / step.heads;
  const int64_t half = input_of(step, 1).shape.width / 2;
  for (int64_t row = rows.begin; row < rows.end; row++) {
    const float* cosines = from_row(matrix_of(input_of(step, 1)), row).data;
    const float* sines = cosines + half;
    for (int64_t column = 0; column < step.shape.width; column += width) {
      const float* x = from_row(matrix_of(input_of(step)), row, column).data;
      float* __restrict out = from_row(matrix_of(step), row, column).data;
      for (int64_t at = 0; at < half; at++) out[at] = x[at] * cosines[at] - x[half + at] * sines[at];
      for (int64_t at = 0; at < half; at++) out[half + at] = x[half + at] * cosines[at] + x[at] * sines[at];
      std::copy(x + 2 * half, x + width, out + 2 * half);
    }
  }
}

}  // namespace sparsetorch::runtime
