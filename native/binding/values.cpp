#include "binding/values.h"

#include <cmath>

#include "binding/errors.h"

namespace sparsetorch {
namespace {

[[noreturn]] void refuse(const char* expected, Napi::Value value) {
  std::string got = "an object";
  if (value.IsArray()) {
    got = "an array";
  } else if (value.IsString()) {
    got = "the string '" + value.As<Napi::String>().Utf8Value().substr(0, 40) + "'";
  } else if (value.IsSymbol()) {
    got = "a symbol";
  } else if (!value.IsObject()) {
    got = value.ToString().Utf8Value();
  }
  throw WrongType(std::string("must be ") + expected + ", but got " + got);
}

bool isWhole(double number) { return std::trunc(number) == number && std::abs(number) <= 0x1p53; }

c10::IValue toScalar(Napi::Value value) {
  if (value.IsBoolean()) return toBool(value);
  if (value.IsBigInt()) return toInt64(value);
  // How a whole number says that it is a float.
  if (value.IsObject() && value.As<Napi::Object>().Has("float"))
    return toDouble(value.As<Napi::Object>().Get("float"));
  const double number = toDouble(value);
  const bool negativeZero = number == 0 && std::signbit(number);
  return isWhole(number) && !negativeZero ? c10::IValue(static_cast<int64_t>(number)) : c10::IValue(number);
}

c10::IValue toList(State& state, Napi::Value value, const c10::TypePtr& element, int repeat) {
  const bool ofIntegers = element->kind() == c10::SymIntType::Kind || element->kind() == c10::IntType::Kind;
  c10::impl::GenericList list(ofIntegers ? c10::TypePtr(c10::IntType::get()) : element);
  if (ofIntegers && value.IsNumber()) {
    list.resize(repeat, toInteger(value));
    return list;
  }
  if (!value.IsArray()) refuse("an array", value);
  const auto array = value.As<Napi::Array>();
  for (uint32_t i = 0, length = array.Length(); i < length; ++i) {
    list.push_back(toIValue(state, array.Get(i), *element));
  }
  return list;
}

template <typename Values>
Napi::Value toJsArray(State& state, Napi::Env env, const Values& values) {
  Napi::Array array = Napi::Array::New(env, values.size());
  for (uint32_t i = 0; i < values.size(); ++i) array.Set(i, toJs(state, env, values[i]));
  return array;
}

}  // namespace

double toDouble(Napi::Value value) {
  double number;
  if (napi_get_value_double(value.Env(), value, &number) != napi_ok) refuse("a number", value);
  return number;
}

int64_t toInt64(Napi::Value value) {
  if (!value.IsBigInt()) return toInteger(value);
  bool lossless;
  const int64_t integer = value.As<Napi::BigInt>().Int64Value(&lossless);
  if (!lossless) refuse("an integer of at most 64 bits", value);
  return integer;
}

int64_t toInteger(Napi::Value value) {
  double number;
  const bool isNumber = napi_get_value_double(value.Env(), value, &number) == napi_ok;
  if (!isNumber || !isWhole(number)) refuse("an integer", value);
  return static_cast<int64_t>(number);
}

bool toBool(Napi::Value value) {
  if (!value.IsBoolean()) refuse("true or false", value);
  return value.As<Napi::Boolean>().Value();
}

std::string toString(Napi::Value value) {
  if (!value.IsString()) refuse("a string", value);
  return value.As<Napi::String>().Utf8Value();
}

std::vector<int64_t> toIntegers(Napi::Value value) {
  return toList(State::of(value.Env()), value, c10::IntType::get(), 1).toIntVector();
}

at::Tensor toTensor(Napi::Value handle) { return State::of(handle.Env()).tensors.get(toDouble(handle)); }

c10::IValue toIValue(State& state, Napi::Value value, const c10::Type& type, int repeat) {
  switch (type.kind()) {
    case c10::TypeKind::TensorType:
      return state.tensors.get(toDouble(value));
    case c10::TypeKind::IntType:
    case c10::TypeKind::SymIntType:
      return toInteger(value);
    case c10::TypeKind::FloatType:
      return toDouble(value);
    case c10::TypeKind::NumberType:
      return toScalar(value);
    case c10::TypeKind::BoolType:
      return toBool(value);
    case c10::TypeKind::StringType:
      return toString(value);
    case c10::TypeKind::DeviceObjType:
      return c10::Device(toString(value));
    case c10::TypeKind::ListType:
      return toList(state, value, type.containedType(0), repeat);
    case c10::TypeKind::OptionalType:
      if (value.IsNull() || value.IsUndefined()) return {};
      return toIValue(state, value, *type.containedType(0), repeat);
    default:
      throw WrongType("has the type " + type.str() + ", which JavaScript cannot pass");
  }
}

Napi::Value toJs(State& state, Napi::Env env, c10::IValue value) {
  if (value.isTensor()) {
    if (!value.toTensor().defined()) return env.Null();
    return Napi::Number::New(env, state.tensors.add(std::move(value).toTensor()));
  }
  if (value.isNone()) return env.Null();
  if (value.isBool()) return Napi::Boolean::New(env, value.toBool());
  if (value.isDouble()) return Napi::Number::New(env, value.toDouble());
  if (value.isInt()) return Napi::Number::New(env, static_cast<double>(value.toInt()));
  if (value.isString()) return Napi::String::New(env, value.toStringRef());
  if (value.isDevice()) return Napi::String::New(env, value.toDevice().str());
  if (value.isList()) return toJsArray(state, env, value.toListRef());
  if (value.isTuple()) return toJsArray(state, env, value.toTupleRef().elements());
  TORCH_CHECK(false, "a value of the kind ", value.tagKind(), " cannot be passed to JavaScript");
}

}  // namespace sparsetorch
