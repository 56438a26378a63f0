#pragma once

#include <exception>
#include <thread>

#include "criu-mem/lazy/kill_switch.h"
#include "criu-mem/lazy/lazy_memory.h"
#include "criu-mem/lazy/working_set.h"
#include "images/util/parallel.h"

namespace memimg {

// The threads that give restored processes their pages, one for each core. Each answers any fault
// that is waiting, and otherwise fills in a little of the rest. Thread-safe.
class PageWorkers {
 public:
  enum class Mode {
    kAnswering,  // A fault gets the pages around it too.
    kRecording,  // A fault gets its own page alone, so that every page that is used is seen.
    kFilling,    // As kAnswering, and the rest comes unasked.
  };

  // `kill_switch` must last. It is given each userfaultfd.
  PageWorkers(KillSwitch& kill_switch, uint64_t page_size, Mode mode);
  PageWorkers(const PageWorkers&) = delete;
  PageWorkers& operator=(const PageWorkers&) = delete;
  ~PageWorkers() { stop(); }

  void serve(File userfault, const ProcessRecord& image, Ledger ledger);
  // Gives those pages to processes that are held, on other threads than the workers'.
  void deliver_now(const PagesByProcess& pages, Meter& meter);
  void start_filling();
  // Ends the threads, and keeps the userfaultfds, which it returns.
  std::vector<int> stop();

  // It has input when the last process is served, or a worker has failed.
  int news_descriptor() const { return news_.descriptor(); }
  // Throws what a worker met. Lets go of the processes that have gone.
  void check();
  bool is_idle() const;
  bool has_seen_forks() const { return has_seen_forks_; }

  // The pages that answered faults.
  uint64_t bytes_asked_for() const { return bytes_asked_for_; }
  // Those of them that were asked for while it was recording.
  WorkingSet recorded() const;

 private:
  using Served = std::shared_ptr<LazyMemory>;

  void work();
  Served next_with_input();
  Served next_to_fill();
  void add(const Served& memory);
  void remove(const Served& memory);
  std::map<int, Served> all_served() const;
  std::vector<int> descriptors() const;

  KillSwitch& kill_switch_;
  const uint64_t page_size_;
  const LazyMemory::Hooks hooks_;
  const File epoll_;
  const File wake_;  // It has input while the workers are not to sleep.
  const File news_;
  std::atomic<Mode> mode_;
  std::atomic<bool> stopping_ = false;
  std::atomic<bool> has_seen_forks_ = false;
  std::atomic<uint64_t> bytes_asked_for_ = 0;

  mutable std::mutex mutex_;      // Guards the rest, and is never held in a call on a LazyMemory.
  std::map<int, Served> served_;  // By descriptor.
  int last_filled_ = -1;
  WorkingSet recorded_;
  std::exception_ptr failure_;

  std::vector<std::jthread> threads_;
};

}  // namespace memimg
