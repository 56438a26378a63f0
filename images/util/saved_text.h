#pragma once

#include <string>
#include <string_view>

namespace memimg {

// Converts a text file, as any editor may have saved it, to UTF-8 with "\n" at each line's end.
// `bytes` may be UTF-8 or UTF-16, with or without a byte-order mark, and end lines with CR or CRLF.
std::string decode_saved_text(std::string_view bytes);

}  // namespace memimg
