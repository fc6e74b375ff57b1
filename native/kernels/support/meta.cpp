// PyTorch defines many operators' shapes on the meta device in Python, so libtorch lacks them. These
// find theirs by running on CPU zeros, and so need the memory of that one call.
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/ops/empty_strided.h>
#include <ATen/ops/zeros_like.h>
#include <torch/csrc/jit/frontend/function_schema_parser.h>
#include <torch/library.h>

namespace sparsetorch {
namespace {

template <typename Convert>
void convertTensors(c10::IValue& value, const Convert& convert) {
  if (value.isTensor() && value.toTensor().defined()) value = convert(value.toTensor());
  if (!value.isTensorList()) return;
  c10::List<at::Tensor> converted;
  for (const at::Tensor& tensor : value.toTensorVector()) converted.push_back(convert(tensor));
  value = converted;
}

void rehearseOnCpu(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  const size_t first = stack->size() - schema.arguments().size();
  const c10::IValue self = (*stack)[first];
  for (size_t i = first; i < stack->size(); ++i) {
    convertTensors((*stack)[i], [](const at::Tensor& tensor) {
      TORCH_CHECK(tensor.is_meta() || tensor.dim() == 0,
                  "expected all tensors on one device, but got meta and ", tensor.device());
      return at::zeros_like(tensor, tensor.options().device(at::kCPU));
    });
  }
  op.callBoxed(stack);
  for (size_t i = first; i < stack->size(); ++i) {
    convertTensors((*stack)[i], [](const at::Tensor& tensor) {
      return at::empty_strided(tensor.sizes(), tensor.strides(), tensor.options().device(at::kMeta));
    });
  }
  if (!schema.returns().empty() && schema.returns()[0].alias_info()) (*stack)[first] = self;
}

constexpr const char* kWithoutShapes[] = {"convolution",
                                          "convolution_backward",
                                          "native_batch_norm",
                                          "native_batch_norm_backward",
                                          "native_layer_norm",
                                          "native_layer_norm_backward",
                                          "index_select",
                                          "embedding_dense_backward",
                                          "native_dropout",
                                          "native_dropout_backward",
                                          "relu",
                                          "where.self",
                                          "_safe_softmax",
                                          "silu_backward",
                                          "hardtanh",
                                          "hardtanh_backward",
                                          "abs",
                                          "logical_not",
                                          "_adaptive_avg_pool2d",
                                          "_adaptive_avg_pool2d_backward",
                                          "_fused_adam_",
                                          "_fused_adamw_"};

}  // namespace

TORCH_LIBRARY_IMPL(aten, Meta, library) {
  for (const char* name : kWithoutShapes) {
    const auto op = c10::Dispatcher::singleton().findOp(torch::jit::parseName(std::string("aten::") + name));
    if (op && !op->hasKernelForDispatchKey(c10::DispatchKey::Meta))
      library.impl(name, torch::CppFunction::makeFromBoxedFunction<rehearseOnCpu>());
  }
}

}  // namespace sparsetorch
