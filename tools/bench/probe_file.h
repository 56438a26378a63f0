#pragma once

#include <functional>

#include "tools/bench/probe.h"
#include "tools/bench/process.h"

namespace memimg::bench {

// Our end of the probe: a new directory with its library and the file that it reports through, so
// that it can be handed to a container or to another user.
class ProbeFile {
 public:
  ProbeFile();
  ProbeFile(const ProbeFile&) = delete;
  ProbeFile& operator=(const ProbeFile&) = delete;
  ~ProbeFile();

  const std::string& directory() const { return directory_; }
  // Goes before a command, to put the probe in it.
  Words preload() const;
  // Has the probe start in the child of this many forks from now, and not in the command itself.
  void start_after_forks(int count) { state_->forks_to_go = count; }
  // Of the process that it runs in, as that sees itself. 0 until it has started.
  int pid() const { return state_->pid; }

  // The longest gap that the probe saw while `work` ran, in milliseconds.
  double stall_during(const std::function<void()>& work) const;

 private:
  std::string directory_;
  ProbeState* state_;
};

}  // namespace memimg::bench
