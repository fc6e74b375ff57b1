#include "runtime/format/json.h"

#include <algorithm>
#include <cmath>

#include "runtime/errors.h"

namespace sparsetorch::runtime {
namespace {

constexpr int kMostDepth = 32;
constexpr const char* kNotJson = "its header is not JSON";

/// A surrogate is written by itself, which keeps names distinct, and the engine only compares them.
void append_utf8(std::string& text, uint32_t unit) {
  if (unit < 0x80) {
    text += char(unit);
    return;
  }
  if (unit < 0x800) {
    text += char(0xc0 | unit >> 6);
  } else {
    text += char(0xe0 | unit >> 12);
    text += char(0x80 | (unit >> 6 & 63));
  }
  text += char(0x80 | (unit & 63));
}

}  // namespace

class JsonParser {
 public:
  explicit JsonParser(std::string_view text) : rest_(text) {}

  Json whole() {
    Json result = value(0);
    skip_spaces();
    require(rest_.empty(), kNotJson);
    return result;
  }

 private:
  using Kind = Json::Kind;

  char next() {
    require(!rest_.empty(), kNotJson);
    const char character = rest_[0];
    rest_.remove_prefix(1);
    return character;
  }

  void skip_spaces() { rest_.remove_prefix(std::min(rest_.size(), rest_.find_first_not_of(" \t\r\n"))); }

  bool take(std::string_view word) {
    const bool is_next = rest_.starts_with(word);
    if (is_next) rest_.remove_prefix(word.size());
    return is_next;
  }

  bool take_after_spaces(std::string_view word) {
    skip_spaces();
    return take(word);
  }

  bool is_at_digit() const { return !rest_.empty() && rest_[0] >= '0' && rest_[0] <= '9'; }

  /// Appends a run of digits to `number`, and returns how many there were.
  double digits(double& number) {
    require(is_at_digit(), kNotJson);
    double count = 0;
    for (; is_at_digit(); count++) number = 10 * number + (next() - '0');
    return count;
  }

  /// Whole numbers are exact up to 2^53, and others far finer than a float. strtod would depend on the
  /// locale.
  double number() {
    const double sign = take("-") ? -1 : 1;
    double significand = 0;
    digits(significand);
    const double decimals = take(".") ? digits(significand) : 0;
    double exponent = 0;
    if (take("e") || take("E")) {
      const bool is_negative = !take("+") && take("-");
      digits(exponent);
      if (is_negative) exponent = -exponent;
    }
    const double places = exponent - decimals;
    return sign * (places < 0 ? significand / power_of_ten(-places) : significand * power_of_ten(places));
  }

  /// The tables of std::pow would be 6 kB of each WebAssembly build.
  static double power_of_ten(double exponent) {
    double power = 1;
    for (; exponent > 0 && std::isfinite(power); exponent--) power *= 10;
    return power;
  }

  uint32_t four_hex_digits() {
    constexpr std::string_view kDigits = "0123456789abcdef";
    uint32_t unit = 0;
    for (int count = 0; count < 4; count++) {
      const size_t digit = kDigits.find(char(next() | 0x20));
      require(digit != kDigits.npos, kNotJson);
      unit = 16 * unit + uint32_t(digit);
    }
    return unit;
  }

  /// After its opening quote.
  std::string text() {
    constexpr std::string_view kEscapes = "\"\\/bfnrt";
    constexpr std::string_view kMeanings = "\"\\/\b\f\n\r\t";
    std::string result;
    for (char character = next(); character != '"'; character = next()) {
      if (character != '\\') {
        result += character;
      } else if (take("u")) {
        append_utf8(result, four_hex_digits());
      } else {
        const size_t escape = kEscapes.find(next());
        require(escape != kEscapes.npos, kNotJson);
        result += kMeanings[escape];
      }
    }
    return result;
  }

  void children(Json& parent, std::string_view closing, int depth) {
    if (take_after_spaces(closing)) return;
    do {
      if (parent.kind_ == Kind::kObject) {
        require(take_after_spaces("\""), kNotJson);
        parent.keys_.push_back(text());
        require(take_after_spaces(":"), kNotJson);
      }
      parent.children_.push_back(value(depth + 1));
    } while (take_after_spaces(","));
    require(take(closing), kNotJson);
  }

  Json value(int depth) {
    require(depth <= kMostDepth, kNotJson);
    skip_spaces();
    Json result;
    if (take("{")) {
      result.kind_ = Kind::kObject;
      children(result, "}", depth);
    } else if (take("[")) {
      result.kind_ = Kind::kArray;
      children(result, "]", depth);
    } else if (take("\"")) {
      result.kind_ = Kind::kText;
      result.text_ = text();
    } else if (take("true")) {
      result.kind_ = Kind::kBoolean;
      result.number_ = 1;
    } else if (take("false")) {
      result.kind_ = Kind::kBoolean;
    } else if (!take("null")) {
      result.kind_ = Kind::kNumber;
      result.number_ = number();
    }
    return result;
  }

  std::string_view rest_;
};

Json Json::parse(std::string_view text) { return JsonParser(text).whole(); }

void Json::expect(Kind kind) const { require(kind_ == kind, "a value in its header is of the wrong kind"); }

bool Json::boolean() const {
  expect(Kind::kBoolean);
  return number_ != 0;
}

double Json::number() const {
  expect(Kind::kNumber);
  return number_;
}

int64_t Json::integer() const {
  const double value = number();
  require(std::abs(value) <= 0x1p53 && value == std::floor(value), "a number in its header is not whole");
  return int64_t(value);
}

const std::string& Json::text() const {
  expect(Kind::kText);
  return text_;
}

const std::vector<Json>& Json::items() const {
  expect(Kind::kArray);
  return children_;
}

const std::vector<std::string>& Json::keys() const {
  expect(Kind::kObject);
  return keys_;
}

const std::vector<Json>& Json::values() const {
  expect(Kind::kObject);
  return children_;
}

const Json* Json::find(std::string_view key) const {
  for (size_t at = keys().size(); at-- > 0;) {
    if (keys_[at] == key) return &children_[at];
  }
  return nullptr;
}

const Json& Json::at(std::string_view key) const {
  const Json* member = find(key);
  if (!member) refuse("its header lacks '" + std::string(key) + "'");
  return *member;
}

}  // namespace sparsetorch::runtime
