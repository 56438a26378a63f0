// Signals that end a traced process. Call these on the tracer's thread, for a stopped thread.
#pragma once

#include "criu-mem/capture/kernel/ptrace.h"

namespace memimg {

// Whether it has stopped at a signal that would kill its process, were nobody tracing it.
bool is_fatal(const Stop& stop);
// Whether that is one of the signals for which the kernel may write a core.
bool dumps_core(const Stop& stop);

// Whether the thread belongs to the first process of a pid namespace. It need not be stopped.
bool is_init(int tid);

// The first process of a pid namespace survives a fault that it had while it was traced. Most
// faults come again once it is let go; after a trap, this moves the thread back so that it does
// too. Call it once for a stop. Returns false if the fault cannot be repeated, so that only SIGKILL
// is left.
bool repeat_fault_of_init(const Stop& stop);

}  // namespace memimg
