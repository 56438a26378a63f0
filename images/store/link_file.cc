#include "images/store/link_file.h"

#include <climits>

namespace memimg {

std::array<std::string, 2> link_file_names(const std::string& link) {
  return {link, link + ".rclonelink"};
}

std::string link_file_text(const std::string& target) { return target + '\n'; }

std::optional<std::string> link_file_target(const Blob& file) {
  if (file.size() > PATH_MAX) return std::nullopt;
  std::string text = file.read_string_at(0, file.size());
  if (text.ends_with('\n')) text.pop_back();
  if (text.ends_with('\r')) text.pop_back();
  const auto is_control = [](unsigned char byte) { return byte < ' '; };
  if (text.empty() || std::ranges::any_of(text, is_control)) return std::nullopt;
  return text;
}

}  // namespace memimg
