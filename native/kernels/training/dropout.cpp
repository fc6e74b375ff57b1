// Dropout whose mask is a hash of a seed and each element's position. libtorch draws its masks one
// number at a time on one thread, which takes a tenth of a transformer's training step.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Parallel.h>
#include <ATen/ops/arange.h>
#include <ATen/ops/empty_like.h>
#include <torch/csrc/autograd/custom_function.h>
#include <torch/library.h>

#include <mutex>

#include "kernels/support/tuned.h"
#include "kernels/training/dropping.h"

namespace sparsetorch {
namespace {

at::Tensor dropComposite(const at::Tensor& input, const Dropping& dropping) {
  const auto low32 = [](const at::Tensor& x) { return x.bitwise_and(0xffffffff); };
  const auto fold = [](const at::Tensor& x, int bits) { return x.bitwise_xor(x.bitwise_right_shift(bits)); };
  at::Tensor hash =
      low32(at::arange(input.numel(), input.options().dtype(at::kLong)).add(int64_t{dropping.seeds[0]}));
  hash = low32(fold(hash, 16).mul(int64_t{kHashFactors[0]})).bitwise_xor(int64_t{dropping.seeds[1]});
  hash = fold(low32(fold(hash, 15).mul(int64_t{kHashFactors[1]})), 15);
  return input.mul(dropping.factor).masked_fill(hash.lt(int64_t{dropping.threshold}).view(input.sizes()), 0);
}

at::Tensor drop(const at::Tensor& given, const Dropping& dropping) {
  const at::Tensor input = given.contiguous();
  if (!isTunable(input) || (input.requires_grad() && c10::GradMode::is_enabled()))
    return dropComposite(input, dropping);
  const at::Tensor output = at::empty_like(input);
  const float* values = input.const_data_ptr<float>();
  float* out = output.data_ptr<float>();
  at::parallel_for(0, input.numel(), kGrain,
                   [&](int64_t begin, int64_t end) { loops().drop(values, begin, end, dropping, out); });
  return output;
}

// The backward pass computes the same mask again, so none is stored.
struct HashedDropout : torch::autograd::Function<HashedDropout> {
  static at::Tensor forward(torch::autograd::AutogradContext* context, const at::Tensor& input,
                            const Dropping& dropping) {
    context->saved_data["dropping"] = saveDropping(dropping);
    return drop(input, dropping);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& grads) {
    return {drop(grads[0], restoreDropping(context->saved_data["dropping"])), at::Tensor()};
  }
};

at::Tensor dropoutOperator(const at::Tensor& input, double p, std::optional<at::Generator> generator) {
  TORCH_CHECK(input.is_floating_point(), "it takes a floating tensor");
  return HashedDropout::apply(input, drawDropping(p, generator));
}

}  // namespace

Dropping drawDropping(double p, const std::optional<at::Generator>& generator) {
  TORCH_CHECK(p > 0 && p < 1, "p must be between 0 and 1");
  auto* source =
      at::get_generator_or_default<at::CPUGeneratorImpl>(generator, at::detail::getDefaultCPUGenerator());
  const std::lock_guard lock(source->mutex_);
  return {{source->random(), source->random()},
          static_cast<uint32_t>(p * 0x1p32),
          static_cast<float>(1 / (1 - p))};
}

c10::IValue saveDropping(const Dropping& dropping) {
  return std::vector<double>{1.0 * dropping.seeds[0], 1.0 * dropping.seeds[1], 1.0 * dropping.threshold,
                             dropping.factor};
}

Dropping restoreDropping(const c10::IValue& saved) {
  const std::vector<double> numbers = saved.toDoubleVector();
  const auto word = [&](int index) { return static_cast<uint32_t>(numbers[index]); };
  return {{word(0), word(1)}, word(2), static_cast<float>(numbers[3])};
}

TORCH_LIBRARY_FRAGMENT(sparsetorch, library) {
  library.def("random_drop(Tensor input, float p, Generator? generator=None) -> Tensor", dropoutOperator);
}

}  // namespace sparsetorch
