// A link that is kept as a small text file. We write one where there are no symbolic links, and for
// a URL. Tools that cannot copy a link leave one too.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "images/runs/blob.h"

namespace memimg {

// What the file for a link may be called: as the link is, or as rclone calls it.
std::array<std::string, 2> link_file_names(const std::string& link);
std::string link_file_text(const std::string& target);
// Nothing unless the file is one short line.
std::optional<std::string> link_file_target(const Blob& file);

}  // namespace memimg
