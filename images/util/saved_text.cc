#include "images/util/saved_text.h"

#include "images/util/text.h"

namespace memimg {
namespace {

void append_as_utf8(uint32_t code, std::string& text) {
  if (code < 0x80) return text.push_back(static_cast<char>(code));
  int following = code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  text += static_cast<char>(0xff80 >> following | code >> 6 * following);
  while (following-- > 0) text += static_cast<char>(0x80 | (code >> 6 * following & 0x3f));
}

// `high` is the place of the high byte in each pair.
std::string utf8_of_utf16(std::string_view bytes, size_t high) {
  const auto unit_at = [&](size_t at) -> uint32_t {
    if (at + 1 >= bytes.size()) return 0;
    return static_cast<uint8_t>(bytes[at + high]) << 8 | static_cast<uint8_t>(bytes[at + 1 - high]);
  };
  std::string text;
  for (size_t at = 0; at + 1 < bytes.size(); at += 2) {
    uint32_t code = unit_at(at);
    if (code >> 10 == 0x36 && unit_at(at + 2) >> 10 == 0x37)  // A pair of surrogates.
      code = 0x10000 + ((code & 0x3ff) << 10 | (unit_at(at += 2) & 0x3ff));
    append_as_utf8(code, text);
  }
  return text;
}

std::string utf8_of_saved(std::string_view bytes) {
  if (bytes.size() < 2) return std::string(bytes);
  if (bytes.starts_with("\xfe\xff") || bytes[0] == '\0') return utf8_of_utf16(bytes, 0);
  if (bytes.starts_with("\xff\xfe") || bytes[1] == '\0') return utf8_of_utf16(bytes, 1);
  return std::string(bytes);
}

}  // namespace

std::string decode_saved_text(std::string_view bytes) {
  const std::string utf8 = utf8_of_saved(bytes);
  const std::string_view unmarked = between(utf8, "\xef\xbb\xbf", "").value_or(utf8);
  std::string text;
  for (size_t at = 0; at < unmarked.size(); ++at) {
    if (!unmarked.substr(at).starts_with("\r\n"))
      text += unmarked[at] == '\r' ? '\n' : unmarked[at];
  }
  return text;
}

}  // namespace memimg
