// A model as a list of steps. Each makes one matrix, which later steps name by its position.
#pragma once

#include "runtime/step.h"

namespace sparsetorch::runtime {

/// How a layer's input is laid out for its product: as levels, or as images with their padding around them.
struct Staging {
  /// From one row or pixel to the next.
  int64_t stride;
  /// A padded image's.
  int64_t height;
  int64_t length;

  int64_t item_bytes() const { return height * length * stride; }
};

struct Program {
  /// Checks every shape and offset, reads the weights, and plans the buffers.
  Program(const ProgramSource& source, const ModelFile& file);

  Shape input_of(const Step& step) const { return steps[step.inputs[0]].shape; }
  Staging staging_of(const Step& layer) const;

  const Loops& loops;
  std::vector<Step> steps;
  std::vector<Output> outputs;
  size_t slot_count = 0;
  bool is_ragged = false;
  bool has_int8 = false;
  bool has_sparse = false;
  /// For items of one size: how many of an item's rows the average weight is multiplied by.
  int64_t rows_per_item = 1;
  /// Of all layers' packed weights, which a row's time grows with.
  int64_t layer_bytes = 0;
};

}  // namespace sparsetorch::runtime
