#pragma once

#include "tools/bench/target.h"

namespace memimg::bench {

// The ways to dump and restore one target. A restore needs the process that was there to have been
// ended, and returns when it began.
class Restorer {
 public:
  Restorer(const Target& target, std::string criu) : target_(target), criu_(std::move(criu)) {}
  Restorer(const Restorer&) = delete;
  Restorer& operator=(const Restorer&) = delete;
  ~Restorer();

  // The command.
  Words our_dump(const std::string& directory, const Words& more = {}) const;

  Clock::time_point restore_with_memimg(const Words& arguments);
  Clock::time_point restore_plainly(const std::string& directory);
  // The time that its daemon takes to start is not counted.
  Clock::time_point restore_with_stock_daemon(const std::string& directory);

  // Returns the peak memory of our daemon, if that is the one that was running.
  double await_every_page();
  // Waits for every page, and kills the process.
  void end();

 private:
  const Target& target_;
  std::string criu_;
  bool is_running_ = true;
  std::optional<Process> stock_daemon_;
  int our_daemon_ = 0;
};

}  // namespace memimg::bench
