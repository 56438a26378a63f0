#pragma once

#include <functional>
#include <optional>

#include "images/util/file.h"

namespace memimg {

// The socket on which `criu restore --lazy-pages` hands over each process's userfaultfd. It takes
// one connection.
class LazySocket {
 public:
  struct Hooks {
    // A process is about to send one. `host_pid` is as we see it, or 0 if we cannot.
    std::function<void(int pid, int host_pid)> on_process;
    std::function<void(int pid, File userfault)> on_userfault;
  };
  enum class Stage { kRestoring, kRunning, kFailed };

  // Nobody can connect until publish().
  LazySocket(const std::string& path, Hooks hooks);
  LazySocket(const LazySocket&) = delete;
  LazySocket& operator=(const LazySocket&) = delete;
  ~LazySocket();

  void publish();
  // What to wait for; -1 once there is nothing more to come.
  int descriptor() const;
  // Takes in what has come, without waiting.
  void receive();
  Stage stage() const { return stage_; }

  struct TurnedAway {
    int criu = 0;  // Its pid, if it is still connected.
    bool killed_any = false;
  };
  // If `descriptor` is this socket or its connection: makes CRIU fail if it has yet to finish, and
  // kills the processes that it has not heard of yet. Their userfaultfds stay open. A fork that
  // shares our descriptors may call it, as it takes no lock and allocates nothing.
  void turn_away(int descriptor, TurnedAway& outcome) const;

 private:
  bool receive_one();

  Hooks hooks_;
  std::string path_;
  File directory_;
  std::string address_;  // Unique, and what it was first called.
  bool is_published_ = false;
  File listener_;
  File connection_;
  std::optional<int> announced_;  // The process whose userfaultfd comes next.
  Stage stage_ = Stage::kRestoring;
};

}  // namespace memimg
