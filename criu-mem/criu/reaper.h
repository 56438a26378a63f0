#pragma once

#include <sys/types.h>

#include <functional>

namespace memimg {

// Starts a program as posix_spawn does: sets the pid, and returns 0 or an errno.
using Spawn = std::function<int(pid_t& pid)>;

// The same, but `pid` is that of a reaper: a child of ours that calls `spawn`, waits for the
// program, and ends as that did. If the program fails or is killed, the reaper first kills every
// descendant that it has left, whether or not we are still there. `spawn` runs in a fork, so it may
// take no lock and allocate nothing.
int spawn_under_reaper(const Spawn& spawn, pid_t& pid);

}  // namespace memimg
