#pragma once

#include <optional>

#include "tools/bench/probe_file.h"

namespace memimg::bench {

// A process to dump, usually with the probe thread in it.
class Target {
 public:
  virtual ~Target() = default;

  int pid() const { return pid_; }
  std::string id() const { return std::to_string(pid_); }
  // The one of its processes that has the probe, which is the one that gcore takes.
  virtual int probed_pid() const { return pid_; }
  const ProbeFile& probe() const { return probe_; }

  double resident_mib() const { return proc_number(pid_, "status", "VmRSS:") / 1024; }
  double huge_page_mib() const {
    return proc_number(pid_, "smaps_rollup", "AnonHugePages:") / 1024;
  }

 protected:
  void start(const Words& command) { pid_ = process_.emplace(command).pid(); }

  ProbeFile probe_;
  std::optional<Process> process_;  // Empty if it is not our child.
  int pid_ = 0;
};

// One that changes when it is told to.
class ChangingTarget : public Target {
 public:
  // Writes to about this share of its pages.
  virtual void change(double share) = 0;
};

}  // namespace memimg::bench
