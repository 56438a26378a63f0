#pragma once

#include <nlohmann/json_fwd.hpp>

#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "images/runs/blob.h"

namespace memimg {

// A part of a JSON document that another program wrote. Whatever is absent, of another type or not
// JSON at all reads as empty.
class JsonValue {
 public:
  static JsonValue parse(std::string_view text);
  // `blob` may be null.
  static JsonValue read(const std::shared_ptr<const Blob>& blob);

  bool exists() const { return value_ != nullptr; }
  JsonValue operator[](const std::string& key) const;
  std::string text() const;
  std::optional<uint64_t> number() const;
  std::vector<JsonValue> items() const;
  std::map<std::string, JsonValue> members() const;
  // Those of its items that are strings.
  std::vector<std::string> texts() const;
  // Likewise of its members.
  std::map<std::string, std::string> texts_by_key() const;

 private:
  explicit JsonValue(std::shared_ptr<const nlohmann::json> value) : value_(std::move(value)) {}

  std::shared_ptr<const nlohmann::json> value_;
};

}  // namespace memimg
