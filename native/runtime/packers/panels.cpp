// For the dense kernel: panels of outputs, each word by word.
#include <algorithm>

#include "runtime/packers/packed_weight.h"

namespace sparsetorch::runtime {
namespace {

template <int Bytes>
void scatter(const uint8_t* from, int64_t count, uint8_t* to, int64_t stride) {
  for (int64_t at = 0; at < count; at++) std::memcpy(to + at * stride, from + at * Bytes, Bytes);
}

}  // namespace

void pack_panels(const WeightWords& weight, const Tile& tile, WeightLayout& layout) {
  layout.strip_width = tile.outputs;
  const int64_t size = weight.word_bytes();
  const int64_t padded = round_up(weight.outputs, tile.lanes);
  layout.dense.resize(padded * weight.words * size);
  constexpr decltype(&scatter<1>) kScatters[] = {nullptr, scatter<1>, scatter<2>, nullptr, scatter<4>};
  for (int64_t output = 0; output < weight.outputs; output++) {
    const int64_t first = output / layout.strip_width * layout.strip_width;
    const int64_t width = std::min(layout.strip_width, padded - first);
    kScatters[size](&weight.bytes[output * weight.words * size], weight.words,
                    &layout.dense[(first * weight.words + output - first) * size], width * size);
  }
}

}  // namespace sparsetorch::runtime
