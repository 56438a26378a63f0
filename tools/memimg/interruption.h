// Signals, and the progress callback through which they cancel long work.
#pragma once

#include <memimg/progress.h>

namespace memimg::cli {

// From then on, the first Ctrl-C, SIGTERM or SIGHUP asks for a clean end, and a second is fatal.
void catch_signals();
// The signal that asked, or 0.
int stop_signal();

// It draws a bar on stderr if that is a terminal and the work takes a while.
Progress progress_bar();
// It only cancels.
Progress silent_progress();
void hide_progress();

}  // namespace memimg::cli
