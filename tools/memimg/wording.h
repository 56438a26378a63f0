// The library knows no flags or commands. This puts ours in its messages.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace memimg::cli {

std::string in_our_words(std::string_view message);
std::vector<std::string> in_our_words(const std::vector<std::string>& messages);

}  // namespace memimg::cli
