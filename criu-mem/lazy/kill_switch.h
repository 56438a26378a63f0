#pragma once

#include <mutex>

#include "images/util/file.h"

namespace memimg {

// Has the kernel kill some processes when our descriptors close, however we end, and only then let
// go of their userfaultfds. A userfaultfd that closes first would turn owed pages into zeros.
//
// Closing a socket signals the owner of its peer, and then drops what is in its queue. So each
// process gets a pair whose signal is SIGKILL, each pair's queue holds the pair before, and the
// innermost holds the userfaultfds. The kernel shields the first process of a pid namespace from a
// signal that is sent this way, so only fire() ends that one; see Tracees. Thread-safe.
class KillSwitch {
 public:
  KillSwitch();
  KillSwitch(const KillSwitch&) = delete;
  KillSwitch& operator=(const KillSwitch&) = delete;
  ~KillSwitch();

  // Adds a process, and the group that it leads or may come to lead.
  void add(int pid);
  // Holds these userfaultfds, in place of those that it held before.
  void hold(std::span<const int> descriptors);

  // Kills them now, and says whether there were any. A fork that shares our descriptors may call
  // it, as it takes no lock.
  bool fire() const;
  void disarm();

 private:
  struct Roster;

  int make_trigger();

  std::mutex mutex_;
  Roster* roster_;  // In memory that a fork shares.
  std::vector<File> triggers_;
  std::pair<File, File> vault_;
  size_t messages_in_vault_ = 0;
  File outermost_;
};

}  // namespace memimg
