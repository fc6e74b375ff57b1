// As much of JSON as a model's header needs. Every accessor refuses a value of another kind.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace sparsetorch::runtime {

class Json {
 public:
  static Json parse(std::string_view text);

  bool is_text() const { return kind_ == Kind::kText; }
  bool boolean() const;
  double number() const;
  int64_t integer() const;
  const std::string& text() const;
  const std::vector<Json>& items() const;
  /// An object's, in the same order as its `values`.
  const std::vector<std::string>& keys() const;
  const std::vector<Json>& values() const;
  /// An object's member, or null. The last of several counts, as in JavaScript.
  const Json* find(std::string_view key) const;
  const Json& at(std::string_view key) const;

 private:
  friend class JsonParser;
  enum class Kind { kNull, kBoolean, kNumber, kText, kArray, kObject };

  void expect(Kind kind) const;

  Kind kind_ = Kind::kNull;
  double number_ = 0;
  std::string text_;
  std::vector<std::string> keys_;
  std::vector<Json> children_;
};

}  // namespace sparsetorch::runtime
