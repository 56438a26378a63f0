#include "images/remote/s3_answers.h"

#include "images/remote/aws_time.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// Removes all up to the end of the next such element, and returns what is inside it.
std::optional<std::string_view> take_element(std::string_view& xml, std::string_view name) {
  const size_t start = xml.find(fmt::format("<{}>", name));
  const size_t end = xml.find(fmt::format("</{}>", name), start);
  if (end == std::string_view::npos) return std::nullopt;
  const std::string_view inside = xml.substr(start, end - start).substr(name.size() + 2);
  xml.remove_prefix(end);
  return inside;
}

// Servers write only ASCII in this way.
std::optional<char> character_of_entity(std::string_view name) {
  constexpr std::array<std::pair<std::string_view, char>, 5> kNamed{
      {{"amp", '&'}, {"lt", '<'}, {"gt", '>'}, {"quot", '"'}, {"apos", '\''}}};
  for (const auto& [known, character] : kNamed) {
    if (name == known) return character;
  }
  if (name.starts_with("#x")) return parse_number<int8_t>(name.substr(2), 16);
  if (name.starts_with('#')) return parse_number<int8_t>(name.substr(1));
  return std::nullopt;
}

// As in a form: AWS writes a space as a plus sign.
std::string decode_listed_key(std::string_view text) {
  std::string key;
  for (size_t i = 0; i < text.size(); ++i) {
    const auto byte =
        text[i] == '%' ? parse_number<uint8_t>(text.substr(i + 1, 2), 16) : std::nullopt;
    key += byte ? static_cast<char>(*byte) : text[i] == '+' ? ' ' : text[i];
    if (byte) i += 2;
  }
  return key;
}

}  // namespace

std::string xml_text(std::string_view document, std::string_view name) {
  std::string_view rest = take_element(document, name).value_or("");
  std::string text(take_until(rest, '&'));
  while (!rest.empty()) {
    text += character_of_entity(take_until(rest, ';')).value_or('?');
    text += take_until(rest, '&');
  }
  return text;
}

std::string s3_error_code(const HttpResponse& response) {
  constexpr size_t kLongestCode = 64;
  const std::string code = xml_text(response.body, "Code");
  const bool is_a_word = code.size() <= kLongestCode &&
                         lower_case(code).find_first_not_of(
                             "abcdefghijklmnopqrstuvwxyz0123456789.") == std::string::npos;
  return is_a_word ? code : "";
}

std::optional<S3Page> S3Page::parse(const HttpResponse& response) {
  std::string_view xml = response.body;
  S3Page page;
  const bool has_more = xml_text(xml, "IsTruncated") != "false";
  if (has_more) page.next_token = xml_text(xml, "NextContinuationToken");
  if (xml.rfind("</ListBucketResult>") == std::string_view::npos ||
      (has_more && page.next_token.empty()))
    return std::nullopt;
  const bool is_encoded = xml_text(xml, "EncodingType") == "url";
  const std::optional<int64_t> now = parse_http_time(response.header("date"));
  while (const auto item = take_element(xml, "Contents")) {
    const std::string key = xml_text(*item, "Key");
    const std::optional<uint64_t> size = parse_number(xml_text(*item, "Size"));
    const std::optional<int64_t> written = parse_iso_time(xml_text(*item, "LastModified"));
    if (key.empty() || !size) return std::nullopt;
    page.entries.push_back({is_encoded ? decode_listed_key(key) : key, *size,
                            xml_text(*item, "ETag"),
                            std::chrono::seconds(now && written ? *now - *written : 0)});
  }
  xml = response.body;
  while (const auto item = take_element(xml, "CommonPrefixes")) {
    const std::string folder = xml_text(*item, "Prefix");
    page.folders.push_back(is_encoded ? decode_listed_key(folder) : folder);
  }
  return page;
}

}  // namespace memimg
