#pragma once

#include <string>
#include <vector>

namespace memimg::cli {

// Runs a program that takes over the terminal, and returns its exit status. Ctrl-C is its own from
// then on. It gets our SIGTERM and SIGHUP, and is killed if we are. Throws std::system_error if it
// cannot be started.
int run_in_foreground(std::vector<std::string> command);

}  // namespace memimg::cli
