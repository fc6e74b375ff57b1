// TorchScript files: their modules and graphs as plain data, and building new ones from source.
#include <torch/csrc/jit/api/function_impl.h>
#include <torch/csrc/jit/api/module.h>
#include <torch/csrc/jit/frontend/resolver.h>
#include <torch/csrc/jit/ir/constants.h>
#include <torch/csrc/jit/serialization/import.h>

#include "binding/errors.h"
#include "binding/state.h"
#include "binding/values.h"

namespace sparsetorch {
namespace {

namespace jit = torch::jit;

// A module crosses as an opaque value, which keeps it alive.
constexpr napi_type_tag kModuleTag = {0x5370617273655463, 0x7363726970744d6f};

Napi::Value wrapModule(Napi::Env env, const jit::Module& module) {
  auto external = Napi::External<jit::Module>::New(env, new jit::Module(module),
                                                   [](Napi::Env, jit::Module* held) { delete held; });
  external.TypeTag(&kModuleTag);
  return external;
}

jit::Module& toModule(Napi::Value value) {
  if (!value.IsExternal() || !value.As<Napi::External<jit::Module>>().CheckTypeTag(&kModuleTag)) {
    throw WrongType("expected a TorchScript module");
  }
  return *value.As<Napi::External<jit::Module>>().Data();
}

template <typename Items, typename Describe>
Napi::Array describeEach(Napi::Env env, const Items& items, const Describe& describe) {
  Napi::Array array = Napi::Array::New(env);
  for (const auto& item : items) array.Set(array.Length(), describe(item));
  return array;
}

// Unlike an operator's result, these have no schema, so tensors and dicts are marked as such.
Napi::Value describeConstant(Napi::Env env, const c10::IValue& value) {
  const auto each = [env](const c10::IValue& item) { return describeConstant(env, item); };
  if (value.isList()) return describeEach(env, value.toListRef(), each);
  if (value.isTuple()) return describeEach(env, value.toTupleRef().elements(), each);
  if (value.isInt()) {
    // A slice's open end is INT64_MAX.
    constexpr int64_t kSafe = (int64_t{1} << 53) - 1;
    return Napi::Number::New(env, std::clamp(value.toInt(), -kSafe, kSafe));
  }
  if (value.isNone() || value.isBool() || value.isDouble() || value.isString() || value.isDevice()) {
    return toJs(State::of(env), env, value);
  }
  Napi::Object marked = Napi::Object::New(env);
  if (value.isTensor()) {
    if (!value.toTensor().defined()) return env.Null();
    marked.Set("tensor", toJs(State::of(env), env, value));
    // Tied weights load as two tensors over the same memory.
    const at::Tensor& tensor = value.toTensor();
    const void* memory =
        tensor.has_storage() && tensor.numel() > 0 ? tensor.const_data_ptr() : tensor.unsafeGetTensorImpl();
    marked.Set("identity", c10::str(memory, tensor.toString(), tensor.sizes(), tensor.strides()));
  } else if (value.isGenericDict()) {
    marked.Set("dict", describeEach(env, value.toGenericDict(), [&](const auto& entry) {
                 return describeEach(env, std::vector{entry.key(), entry.value()}, each);
               }));
  } else if (value.isModule()) {
    marked.Set("module", wrapModule(env, value.toModule()));
  } else if (value.isObject() && !value.isCustomClass()) {
    // An instance of a scripted class crosses as the dict of its attributes.
    const c10::ClassTypePtr type = value.toObjectRef().type();
    marked.Set("dict", describeEach(env, type->getAttributes(), [&](const c10::ClassAttribute& attribute) {
                 const std::string& name = attribute.getName();
                 return describeEach(env, std::vector<c10::IValue>{name, value.toObjectRef().getAttr(name)},
                                     each);
               }));
  } else {
    marked.Set("unsupported", value.type()->repr_str());
  }
  return marked;
}

Napi::Value describeBlock(Napi::Env env, jit::Block* block);

Napi::Value describeValues(Napi::Env env, at::ArrayRef<jit::Value*> values) {
  return describeEach(env, values,
                      [env](jit::Value* value) { return Napi::Number::New(env, value->unique()); });
}

// The method that a node calls, if that is of a scripted class and not of a module.
jit::Function* plainMethodOf(jit::Node* node) {
  const auto type =
      node->kind() == c10::prim::CallMethod ? node->input(0)->type()->cast<c10::ClassType>() : nullptr;
  jit::Function* method = type && !type->is_module() ? type->findMethod(node->s(c10::attr::name)) : nullptr;
  return method && method->isGraphFunction() ? method : nullptr;
}

Napi::Value describeNode(Napi::Env env, jit::Node* node) {
  Napi::Object described = Napi::Object::New(env);
  described.Set("kind", node->kind().toQualString());
  described.Set("inputs", describeValues(env, node->inputs()));
  described.Set("outputs", describeValues(env, node->outputs()));
  described.Set("types", describeEach(env, node->inputs(), [env](jit::Value* input) {
                  return Napi::String::New(env, input->type()->annotation_str());
                }));
  std::vector<jit::Block*> blocks = node->blocks().vec();
  if (node->kind() == c10::prim::CallFunction) {
    jit::Function* function = node->input(0)->type()->expectRef<c10::FunctionType>().function();
    blocks = {jit::toGraphFunction(*function).graph()->block()};
  } else if (jit::Function* method = plainMethodOf(node)) {
    blocks = {jit::toGraphFunction(*method).graph()->block()};
  } else if (node->kind() == c10::prim::Constant) {
    if (const auto value = jit::toIValue(node->output()))
      described.Set("value", describeConstant(env, *value));
  } else if (node->kind() == c10::prim::isinstance) {
    described.Set("value", describeEach(env, node->tys(c10::attr::types), [env](const c10::TypePtr& type) {
                    return Napi::String::New(env, type->annotation_str());
                  }));
  } else if (node->hasAttribute(c10::attr::name)) {
    described.Set("value", node->s(c10::attr::name));
  } else if (const c10::FunctionSchema* schema = node->maybeSchema()) {
    described.Set("overload", schema->overload_name());
  }
  described.Set("blocks",
                describeEach(env, blocks, [env](jit::Block* block) { return describeBlock(env, block); }));
  return described;
}

Napi::Value describeBlock(Napi::Env env, jit::Block* block) {
  Napi::Object described = Napi::Object::New(env);
  described.Set("inputs", describeValues(env, block->inputs()));
  described.Set("nodes", describeEach(env, block->nodes(), [env](const jit::Node* node) {
                  return describeNode(env, const_cast<jit::Node*>(node));
                }));
  described.Set("outputs", describeValues(env, block->outputs()));
  return described;
}

Napi::Value loadScript(const Napi::CallbackInfo& info) {
  return wrapModule(info.Env(), jit::load(toString(info[0]), c10::Device(c10::kCPU)));
}

Napi::Value saveScript(const Napi::CallbackInfo& info) {
  toModule(info[0]).save(toString(info[1]));
  return info.Env().Undefined();
}

Napi::Value describeScript(const Napi::CallbackInfo& info) {
  Napi::Env env = info.Env();
  const jit::Module& module = toModule(info[0]);
  const c10::ClassTypePtr type = module.type();
  Napi::Array attributes = Napi::Array::New(env);
  for (size_t slot = 0; slot < type->numAttributes(); ++slot) {
    Napi::Object attribute = Napi::Object::New(env);
    attribute.Set("name", type->getAttributeName(slot));
    attribute.Set("role", type->is_parameter(slot) ? "parameter"
                          : type->is_buffer(slot)  ? "buffer"
                                                   : "other");
    attribute.Set("value", describeConstant(env, module._ivalue()->getSlot(slot)));
    attributes.Set(slot, attribute);
  }
  Napi::Object methods = Napi::Object::New(env);
  for (const jit::Method& method : module.get_methods()) {
    Napi::Object described = Napi::Object::New(env);
    described.Set("body", describeBlock(env, method.graph()->block()));
    described.Set(
        "parameters",
        describeEach(env, method.function().getSchema().arguments(), [env](const c10::Argument& given) {
          Napi::Object parameter = Napi::Object::New(env);
          parameter.Set("name", given.name());
          parameter.Set("type", given.type()->annotation_str());
          if (given.default_value()) parameter.Set("fallback", describeConstant(env, *given.default_value()));
          return parameter;
        }));
    methods.Set(method.name(), described);
  }
  Napi::Object described = Napi::Object::New(env);
  described.Set("className", type->name()->qualifiedName());
  described.Set("attributes", attributes);
  described.Set("methods", methods);
  return described;
}

// With a parent, the new module becomes its child and shares its compilation unit.
Napi::Value createScript(const Napi::CallbackInfo& info) {
  const bool isRoot = info[1].IsUndefined();
  const auto unit =
      isRoot ? std::make_shared<jit::CompilationUnit>() : toModule(info[1])._ivalue()->compilation_unit();
  jit::Module module(c10::QualifiedName(toString(info[0])), unit, /*shouldMangle=*/true);
  module.register_attribute("training", c10::BoolType::get(), false);
  if (!isRoot) toModule(info[1]).register_module(toString(info[2]), module);
  return wrapModule(info.Env(), module);
}

Napi::Value setScriptTensor(const Napi::CallbackInfo& info) {
  jit::Module& module = toModule(info[0]);
  const std::string name = toString(info[1]), role = toString(info[3]);
  const at::Tensor tensor = toTensor(info[2]);
  if (module.hasattr(name)) {
    module.setattr(name, tensor);
  } else {
    module.register_attribute(name, c10::TensorType::get(), tensor, role == "parameter", role == "buffer");
  }
  return info.Env().Undefined();
}

// Keeps the list's own type, whose items may be optional.
Napi::Value setScriptTensors(const Napi::CallbackInfo& info) {
  const c10::impl::GenericList list = toModule(info[0]).attr(toString(info[1])).toList();
  const auto handles = info[2].As<Napi::Array>();
  for (uint32_t at = 0; at < handles.Length(); ++at) list.set(at, toTensor(handles.Get(at)));
  return info.Env().Undefined();
}

Napi::Value setScriptTraining(const Napi::CallbackInfo& info) {
  if (toModule(info[0]).hasattr("training")) toModule(info[0]).setattr("training", toBool(info[1]));
  return info.Env().Undefined();
}

// Lets source name `torchvision` beside `torch`.
struct WithTorchvision : jit::NativeResolver {
  std::shared_ptr<jit::SugaredValue> resolveValue(const std::string& name, jit::GraphFunction& function,
                                                  const jit::SourceRange& place) override {
    if (name == "torchvision") return std::make_shared<jit::BuiltinModule>(name);
    return NativeResolver::resolveValue(name, function, place);
  }
};

Napi::Value defineScript(const Napi::CallbackInfo& info) {
  toModule(info[0]).define(toString(info[1]), std::make_shared<WithTorchvision>());
  return info.Env().Undefined();
}

}  // namespace

void exportScripts(Napi::Object exports) {
  exportFunction<loadScript>(exports, "loadScript");
  exportFunction<saveScript>(exports, "saveScript");
  exportFunction<describeScript>(exports, "describeScript");
  exportFunction<createScript>(exports, "createScript");
  exportFunction<setScriptTensor>(exports, "setScriptTensor");
  exportFunction<setScriptTensors>(exports, "setScriptTensors");
  exportFunction<setScriptTraining>(exports, "setScriptTraining");
  exportFunction<defineScript>(exports, "defineScript");
}

}  // namespace sparsetorch
