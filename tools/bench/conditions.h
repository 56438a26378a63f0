// Holding the disk, free memory and the cores in the same state for every contender.
#pragma once

#include <sched.h>

#include <thread>
#include <vector>

#include "tools/bench/rounds.h"

namespace memimg::bench {

// Waits for writeback and the journal, which would otherwise run in the next contender's time.
void settle_disk();

// Settles the disk, then free memory. A hypervisor may take back what its guest has left free for
// a moment, and the next to use it pays for that. So a warm start has just used and freed
// `warm_mib`, and a cold one has been idle for four seconds.
void settle(Start start, uint64_t warm_mib);

// While it lives, this thread and the first thread of `server` each have a core of their own, and
// no core sleeps. Waking a core can cost more than a request does, so without this any other load
// makes the pair faster, by keeping cores awake or by pushing both onto one.
class FixedCores {
 public:
  explicit FixedCores(int server);
  FixedCores(const FixedCores&) = delete;
  FixedCores& operator=(const FixedCores&) = delete;
  ~FixedCores();

 private:
  int server_;
  cpu_set_t allowed_{};
  std::vector<std::jthread> spinners_;
};

}  // namespace memimg::bench
