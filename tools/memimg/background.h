// Letting a command return while its work goes on.
#pragma once

#include <optional>

namespace memimg::cli {

// Forks, so there must be no other thread yet. In the child, which does the work, it returns
// nothing. The parent waits until the child ends or calls leave_foreground(), passing on signals
// meanwhile, and returns the exit status to end with.
std::optional<int> fork_worker();

// Lets the parent return. From then on, messages go to stderr if that is a terminal or a file, and
// otherwise to the system's log: whoever reads a pipe would wait for us.
void leave_foreground();

}  // namespace memimg::cli
