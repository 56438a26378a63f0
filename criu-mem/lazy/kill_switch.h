#pragma once

#include <map>
#include <mutex>

#include "images/util/file.h"

namespace memimg {

// Has the kernel kill some processes when our descriptors close, however we end, and only then let
// go of their userfaultfds. A userfaultfd that closes first would turn owed pages into zeros.
//
// Closing a socket signals the owner of its peer, and then drops what is in its queue. So each
// process gets a pair whose signal is SIGKILL, each pair's queue holds the pair before, and the
// innermost holds the userfaultfds. The kernel shields the first process of a pid namespace from a
// signal that is sent this way, so only fire() ends that one.
//
// One thread adds processes, and any may make the other calls.
class KillSwitch {
 public:
  KillSwitch();
  KillSwitch(const KillSwitch&) = delete;
  KillSwitch& operator=(const KillSwitch&) = delete;
  ~KillSwitch();

  // Adds a process, and the group that it leads or may come to lead.
  void add(int pid);
  // Adds the present descendants of those, as far as there is room.
  void add_descendants();
  // Holds these userfaultfds, in place of those that it held before.
  void hold(std::span<const int> descriptors);

  // Kills them now, and says whether there were any. A fork that shares our descriptors may call
  // it, as it takes no lock.
  bool fire() const;
  void disarm();

 private:
  struct Roster;

  // The descriptors of one process's triggers.
  struct Triggers {
    int process;
    int group;
  };

  int make_trigger();
  // Returns the pids that are left.
  std::vector<int> recycle_triggers();

  std::mutex mutex_;
  Roster* roster_;  // In memory that a fork shares.
  std::map<int, Triggers> by_pid_;
  std::vector<Triggers> spare_;  // One cannot be closed, as it is a link of the chain.
  std::vector<File> triggers_;
  std::pair<File, File> vault_;
  size_t messages_in_vault_ = 0;
  File outermost_;
};

}  // namespace memimg
