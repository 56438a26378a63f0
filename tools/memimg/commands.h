// Each is in the file of its name, in commands/.
#pragma once

#include "arguments.h"

namespace memimg::cli {

using MakeCommand = std::unique_ptr<Command>();

MakeCommand make_check, make_core, make_dedup, make_diff, make_dump, make_flatten, make_gdb,
    make_grep, make_import, make_info, make_maps, make_prune, make_read, make_report, make_verify,
    make_watch;

}  // namespace memimg::cli
