#pragma once

#include "criu-mem/lazy/kill_switch.h"
#include "criu-mem/lazy/lazy_socket.h"

namespace memimg {

// A process that shares our descriptors, so that no userfaultfd closes when we die. It then ends
// the restored processes, says why, and holds on for as long as any escapes: that one waits for its
// pages, and never gets zeros.
class Guardian {
 public:
  // It acts if the calling thread ends first. The arguments must last. `report_descriptor` is where
  // it says why, or -1.
  Guardian(const KillSwitch& kill_switch, const LazySocket& socket, int report_descriptor);
  Guardian(const Guardian&) = delete;
  Guardian& operator=(const Guardian&) = delete;
  ~Guardian();

  int pid() const { return pid_; }
  // Does the same now, for a daemon that gives up and lives on, and will then close the
  // `userfaults`. Nothing may be using those.
  void end_processes(std::span<const int> userfaults) const;

 private:
  [[noreturn]] void watch() const;
  // Returns a pidfd for a CRIU that was in the middle of restoring them, or -1.
  int kill_processes() const;

  const KillSwitch& kill_switch_;
  const LazySocket& socket_;
  int report_descriptor_;
  pid_t daemon_;
  pid_t pid_;
};

}  // namespace memimg
