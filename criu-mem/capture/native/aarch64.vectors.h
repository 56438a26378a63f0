#pragma once

namespace memimg {

// Whether a system call would take something from this stopped thread: it leaves SME's streaming
// mode, and clears all of the SVE registers that NEON does not share. On the tracer's thread.
bool has_live_vector_state(int tid);

}  // namespace memimg
