#include "images/store/json_value.h"

#include <nlohmann/json.hpp>

#include "images/util/input_limits.h"

namespace memimg {

JsonValue JsonValue::parse(std::string_view text) {
  auto document = std::make_shared<const nlohmann::json>(
      nlohmann::json::parse(text, nullptr, /*allow_exceptions=*/false));
  return JsonValue(document->is_discarded() ? nullptr : std::move(document));
}

JsonValue JsonValue::read(const std::shared_ptr<const Blob>& blob) {
  if (!blob || blob->size() > limits::kRecordBytes) return JsonValue(nullptr);
  return parse(blob->read_string_at(0, blob->size()));
}

JsonValue JsonValue::operator[](const std::string& key) const {
  if (!value_ || !value_->contains(key)) return JsonValue(nullptr);
  return JsonValue({value_, &value_->at(key)});
}

std::string JsonValue::text() const {
  return value_ && value_->is_string() ? value_->get<std::string>() : "";
}

std::optional<uint64_t> JsonValue::number() const {
  if (!value_ || !value_->is_number_unsigned()) return std::nullopt;
  return value_->get<uint64_t>();
}

std::map<std::string, JsonValue> JsonValue::members() const {
  std::map<std::string, JsonValue> members;
  if (!value_ || !value_->is_object()) return members;
  for (const auto& member : value_->items())
    members.emplace(member.key(), JsonValue({value_, &member.value()}));
  return members;
}

std::vector<JsonValue> JsonValue::items() const {
  std::vector<JsonValue> items;
  if (!value_ || !value_->is_array()) return items;
  for (const nlohmann::json& item : *value_) items.push_back(JsonValue({value_, &item}));
  return items;
}

std::vector<std::string> JsonValue::texts() const {
  std::vector<std::string> texts;
  for (const JsonValue& item : items()) {
    if (item.value_->is_string()) texts.push_back(item.text());
  }
  return texts;
}

std::map<std::string, std::string> JsonValue::texts_by_key() const {
  std::map<std::string, std::string> texts;
  for (const auto& [key, member] : members()) {
    if (member.value_->is_string()) texts[key] = member.text();
  }
  return texts;
}

}  // namespace memimg
