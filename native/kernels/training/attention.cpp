// Attention in one pass over each panel of queries, with no matrix of scores in memory. Tensors are
// [batch, heads, tokens, width]. The composite version is scaledDotProductAttention in lib/nn.
#include <ATen/ops/empty.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include "kernels/support/panel_work.h"
#include "kernels/support/tuned.h"
#include "kernels/training/dropping.h"

namespace sparsetorch {
namespace {

View headOf(const at::Tensor& tensor, int64_t index) {
  float* data = const_cast<float*>(tensor.const_data_ptr<float>());
  return {data + index / tensor.size(1) * tensor.stride(0) + index % tensor.size(1) * tensor.stride(1), 0,
          tensor.stride(3), tensor.stride(2), tensor.size(2)};
}

at::Tensor readable(const at::Tensor& heads) {
  return heads.stride(2) == 1 || heads.stride(3) == 1 ? heads : heads.contiguous();
}

// Laid out as [batch, tokens, heads, width], which is what the next layer reads.
at::Tensor headsByToken(const at::Tensor& like) {
  return at::empty({like.size(0), like.size(2), like.size(1), like.size(3)}, at::kFloat).transpose(1, 2);
}

struct Attention {
  Attention(const at::Tensor& q, const at::Tensor& k, const at::Tensor& v, const at::Tensor& mask,
            double scale)
      : scale(scale) {
    for (const at::Tensor& tensor : {q, k, v})
      TORCH_CHECK(isCpuFloat(tensor) && tensor.dim() == 4 && tensor.numel() > 0,
                  "it takes 4-D float32 tensors");
    TORCH_CHECK(
        k.sizes() == at::IntArrayRef({q.size(0), q.size(1), k.size(2), q.size(3)}) && v.sizes() == k.sizes(),
        "the keys and values do not fit the queries");
    query = readable(q), key = readable(k), value = readable(v);
    if (mask.defined()) kept = mask.expand({q.size(0), 1, 1, k.size(2)}).contiguous();
  }

  // Heads are counted through the batch.
  Head head(int64_t index, const at::Tensor& output) const {
    const bool* keys =
        kept.defined() ? kept.const_data_ptr<bool>() + index / query.size(1) * key.size(2) : nullptr;
    return {headOf(query, index),
            headOf(key, index),
            headOf(value, index),
            headOf(output, index),
            query.size(3),
            scale,
            keys,
            fill,
            quantizer,
            dropping,
            index * query.size(2) * key.size(2)};
  }

  at::Tensor into(const at::Tensor& output) const {
    const Spans spans(query.size(2));
    const int64_t heads = query.size(1), keys = key.size(2), width = key.size(3);
    runTasks(query.size(0) * spans.count * heads, 2.0 * spans.width * keys * width, [&](int64_t task) {
      layerLoops().attend(head(task / heads / spans.count * heads + task % heads, output),
                          spans[task / heads % spans.count], scratchRows(width + keys + 2 * kTileRows));
    });
    return output;
  }

  at::Tensor query, key, value, kept;
  float scale;
  float fill = -std::numeric_limits<float>::infinity();
  const Quantizer* quantizer = nullptr;
  const Dropping* dropping = nullptr;
};

at::Tensor fusedAttention(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                          const std::optional<at::Tensor>& mask, double fill, double scale,
                          c10::ArrayRef<double> numbers) {
  const Quantizer quantizer = numbers.empty() ? Quantizer{} : quantizerFrom(numbers);
  Attention attention(query, key, value, mask.value_or(at::Tensor()), scale);
  attention.fill = fill;
  attention.quantizer = numbers.empty() ? nullptr : &quantizer;
  return attention.into(
      at::empty({query.size(0), query.size(1), query.size(3), query.size(2)}, at::kFloat).transpose(2, 3));
}

// The backward pass computes the scores and their mask again.
struct DroppedAttention : torch::autograd::Function<DroppedAttention> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& query,
                            const at::Tensor& key, const at::Tensor& value,
                            const std::optional<at::Tensor>& mask, double scale, const Dropping& dropping) {
    Attention attention(query, key, value, mask.value_or(at::Tensor()), scale);
    attention.dropping = &dropping;
    context->save_for_backward({query, key, value, mask.value_or(at::Tensor())});
    context->saved_data["scale"] = scale;
    context->saved_data["dropping"] = saveDropping(dropping);
    return attention.into(headsByToken(query)).detach();
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    const auto saved = context->get_saved_variables();
    const Dropping dropping = restoreDropping(context->saved_data["dropping"]);
    Attention attention(saved[0], saved[1], saved[2], saved[3], context->saved_data["scale"].toDouble());
    attention.dropping = &dropping;
    const at::Tensor grad = readable(grads[0]), query = headsByToken(saved[0]), key = headsByToken(saved[1]),
                     value = headsByToken(saved[2]);
    const int64_t keys = key.size(2);
    runTasks(query.size(0) * query.size(1), 5.0 * query.size(2) * keys * key.size(3), [&](int64_t index) {
      layerLoops().attendBackward(attention.head(index, grad),
                                  {headOf(query, index), headOf(key, index), headOf(value, index)},
                                  scratchRows(5 * (keys + kTileRows) + kPanel + kTileRows));
    });
    return {query, key, value, {}, {}, {}};
  }
};

at::Tensor droppedAttention(const at::Tensor& query, const at::Tensor& key, const at::Tensor& value,
                            const std::optional<at::Tensor>& mask, double scale, double p,
                            std::optional<at::Generator> generator) {
  TORCH_CHECK(query.size(-1) <= kPanel, "a head is too wide");
  return DroppedAttention::apply(query, key, value, mask, scale, drawDropping(p, generator));
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def(
      "fused_attention(Tensor query, Tensor key, Tensor value, Tensor? kept_keys, float fill, float scale, "
      "float[] weight_quantizer) -> Tensor",
      fusedAttention);
  library.def(
      "dropped_attention(Tensor query, Tensor key, Tensor value, Tensor? kept_keys, float scale, float p, "
      "Generator? generator=None) -> Tensor",
      droppedAttention);
}

}  // namespace sparsetorch
