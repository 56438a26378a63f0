// A process that memimg is restoring lazily is traced by the daemon until it has all its pages, so
// a capture of it has to wait for that.
#pragma once

#include <memimg/snapshot.h>

namespace memimg {

// The name of the daemon's thread that traces it.
inline constexpr const char* kLazyTracerName = "lazy-tracer";

// Throws kBusy if such a thread traces process `pid`.
void check_not_being_restored(int pid);
// Waits, within the timeout of `options`, until none traces the processes that they select.
void await_lazy_restore(int pid, const CaptureOptions& options);

}  // namespace memimg
