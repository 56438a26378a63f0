#pragma once

#include <atomic>
#include <optional>
#include <thread>

#include "images/util/file.h"
#include "images/util/pulse.h"

namespace memimg {

// Ends a freeze that CRIU holds, once neither CRIU nor the calling thread has shown a sign of life
// for a while. It does for CRIU's dumps what a Tracer does for ours.
//
// It first hangs up, which fails a dump that is waiting for us. If CRIU is waiting for something
// else, such as a script or a filesystem, it gets SIGALRM: that is how CRIU's own timeout breaks a
// wait, after which CRIU cleans up. SIGKILL would leave its parasite in the target.
class CriuWatchdog {
 public:
  // `criu` is our child, and dumps `target`. `socket` is our end of its connection.
  CriuWatchdog(int criu, int target, const File& socket, std::chrono::nanoseconds patience);
  CriuWatchdog(const CriuWatchdog&) = delete;
  CriuWatchdog& operator=(const CriuWatchdog&) = delete;
  ~CriuWatchdog() { finish(); }

  // Hangs up, and keeps watch until CRIU has exited. It does not reap CRIU.
  void finish();
  // Throws if it has ended the freeze.
  void check_not_given_up() const;

 private:
  void keep_watch();
  std::optional<int> holder() const;
  bool criu_has_worked();
  void hang_up() const;

  const int criu_;
  const int target_;
  const File socket_;
  const File criu_exit_;  // It has input once CRIU has exited. Not open before Linux 5.3.
  const std::chrono::nanoseconds patience_;
  std::chrono::nanoseconds computing_seen_{};
  std::atomic<bool> given_up_ = false;
  Pulse pulse_;
  const Pulse::Scope at_work_{&pulse_};
  std::thread thread_;
};

}  // namespace memimg
