// The system's separate debug files, made quick for libdw to open.
#pragma once

#include "images/util/file.h"

namespace memimg {

// Debug files are installed compressed, and libdw expands every section, one by one, before it
// reads any: most of a report's time. This gives a copy in memory, under the original's path, that
// has only what names a frame, already expanded. It is not open if there is no such file or no
// gain.
File open_expanded_debug_file(std::string_view build_id);

}  // namespace memimg
