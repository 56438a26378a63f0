#pragma once

#include <optional>

#include <memimg/restore.h>

#include "images/util/file.h"

namespace memimg {

// One run of the CRIU program. This never kills it, as that could leave its parasite in a process:
// to end it early, close the sockets that it needs. The destructor waits for it.
class CriuRun {
 public:
  struct Setup {
    std::vector<std::string> arguments;  // The action, and ours. The caller's come after them.
    int passed_descriptor = -1;
    bool own_group = false;   // Out of the reach of Ctrl-C.
    bool has_reaper = false;  // If CRIU fails or is killed, the processes that it made are killed.
  };

  CriuRun(const CriuCommand& command, const Setup& setup);
  CriuRun(const CriuRun&) = delete;
  CriuRun& operator=(const CriuRun&) = delete;
  ~CriuRun() { reap(0); }

  int pid() const { return pid_; }
  // It has input once CRIU has ended. -1 before Linux 5.3.
  int descriptor() const { return handle_.descriptor(); }
  bool has_ended();
  // Waits for it, and throws what it complained of if it failed.
  void check();
  // Waits for it, and says whether a restore failed for want of a userfaultfd or of our socket.
  bool failed_to_be_lazy();

 private:
  void reap(int flags);

  std::string name_;
  File output_;
  pid_t pid_ = 0;
  File handle_;
  std::optional<int> status_;
};

// How long CRIU says that it held the processes that it dumped. `stats` is its stats-dump.
std::optional<std::chrono::nanoseconds> frozen_time_in(const std::string& stats);

}  // namespace memimg
