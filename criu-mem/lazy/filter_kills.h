#pragma once

#include <map>

#include "criu-mem/capture/freezing/seccomp.h"
#include "criu-mem/lazy/memory_calls.h"

namespace memimg {

// Foresees the calls for which a thread's seccomp filters kill it. Such a kill dumps core with no
// ptrace stop. For one tracer's thread, and for as long as no thread adds a filter.
class FilterKills {
 public:
  // Of a thread that is stopped at the entry of `call`. True if that cannot be known.
  bool may_kill(int tid, const EnteredCall& call);

 private:
  std::map<int, SeccompFilters> by_tid_;
};

}  // namespace memimg
