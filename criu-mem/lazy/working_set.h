// A working set is the pages that a restored process was seen to use. Its file is text:
//
//   memimg working set 1
//   PID 0xSTART 0xEND
//   ...
#pragma once

#include "criu-mem/model/records.h"

namespace memimg {

// `path` is for messages. Nothing in it is trusted: it only chooses which pages come first.
PagesByProcess parse_working_set(const std::string& path, std::string_view text);
std::string serialize_working_set(const PagesByProcess& pages);

}  // namespace memimg
