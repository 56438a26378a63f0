#pragma once

#include "arguments.h"

namespace memimg::cli {

// In the order of the help.
std::vector<CommandEntry> all_commands();

}  // namespace memimg::cli
