// Attention in one pass over each panel of queries, for compile(). Tensors are [batch, heads, tokens, width].
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include "kernels/panel_work.h"
#include "kernels/tuned.h"

namespace sparsetorch {
namespace {

View headOf(const at::Tensor& tensor, int64_t sequence, int64_t head) {
  float* data = const_cast<float*>(tensor.const_data_ptr<float>());
  return {data + sequence * tensor.stride(0) + head * tensor.stride(1), 0, tensor.stride(3), tensor.stride(2), tensor.size(2)};
}

at::Tensor fusedAttention(const at::Tensor& given, const at::Tensor& key, const at::Tensor& value,
                          const std::optional<at::Tensor>& mask, double fill, double scale,
                          c10::ArrayRef<double> quantizer) {
  for (const at::Tensor& tensor : {given, key, value})
    TORCH_CHECK(isCpuFloat(tensor) && tensor.dim() == 4 && tensor.numel() > 0, "it takes 4-D float32 tensors");
  const int64_t batch = given.size(0), heads = given.size(1), width = given.size(3), keys = key.size(2);
  TORCH_CHECK(key.sizes() == at::IntArrayRef({batch, heads, keys, width}) && value.sizes() == key.sizes(),
              "the keys and values do not fit the queries");
  const at::Tensor query = given.stride(2) == 1 || given.stride(3) == 1 ? given : given.contiguous();
  const at::Tensor kept = mask ? mask->expand({batch, 1, 1, keys}).contiguous() : at::Tensor();
  const at::Tensor output = at::empty({batch, heads, width, query.size(2)}, at::kFloat).transpose(2, 3);
  const Quantizer rounding = quantizer.empty() ? Quantizer{} : quantizerFrom(quantizer);
  const Spans spans(query.size(2));
  runTasks(batch * spans.count * heads, 2.0 * spans.width * keys * width, [&](int64_t task) {
    const int64_t sequence = task / heads / spans.count, index = task % heads;
    const Head head{headOf(query, sequence, index), headOf(key, sequence, index), headOf(value, sequence, index),
                    headOf(output, sequence, index), width, static_cast<float>(scale),
                    mask ? kept.const_data_ptr<bool>() + sequence * keys : nullptr, static_cast<float>(fill),
                    quantizer.empty() ? nullptr : &rounding};
    layerLoops().attend(head, spans[task / heads % spans.count], scratchRows(width + keys + 2 * kTileRows));
  });
  return output;
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("fused_attention(Tensor query, Tensor key, Tensor value, Tensor? kept_keys, float fill, float scale, "
              "float[] weight_quantizer) -> Tensor", fusedAttention);
}

}  // namespace sparsetorch
