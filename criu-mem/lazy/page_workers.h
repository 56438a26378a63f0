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
  using Served = std::shared_ptr<LazyMemory>;

  enum class Mode {
    kAnswering,  // A fault gets the pages around it too.
    kRecording,  // A fault gets its own page alone, so that every page that is used is seen.
  };

  // What is filled in or read ahead at a time. A fault may wait for one of each, so it is small.
  static constexpr uint64_t kStepBytes = 256 * kKiB;

  // `kill_switch` must last. It is given each userfaultfd.
  PageWorkers(KillSwitch& kill_switch, uint64_t page_size, Mode mode);
  PageWorkers(const PageWorkers&) = delete;
  PageWorkers& operator=(const PageWorkers&) = delete;
  ~PageWorkers() { stop(); }

  // Answers a process's faults until it is complete or gone. Then, once nobody holds the result,
  // the userfaultfd is closed and `on_closed` is called, on any thread.
  std::weak_ptr<LazyMemory> serve(File userfault, const ProcessRecord& image, const RangeSet& owed,
                                  Range parking_page, std::function<void()> on_closed);
  // Says that CRIU has put every process's mappings in place. The next three are for after that.
  void expect_all_registered();
  // Gives those pages to processes that are held, on other threads than the workers'.
  void deliver_now(const PagesByProcess& pages, Meter& meter);
  // From now on all pages come unasked, and nothing is recorded.
  void start_filling();
  // The pages of this one process come unasked.
  void hurry(const Served& memory);
  // For whoever else has delivered pages.
  void retire_if_complete(const Served& memory);
  // Ends the threads, and keeps the userfaultfds, which it returns.
  std::vector<int> stop();

  // It has input when the last process is served, or there is a failure.
  int news_descriptor() const { return news_.descriptor(); }
  void note_failure(std::exception_ptr failure);
  // Throws the first failure. Lets go of the processes that have gone.
  void check();
  bool is_idle() const;

  // The pages that answered faults.
  uint64_t bytes_asked_for() const { return bytes_asked_for_; }
  // Those of them that were asked for while it was recording.
  WorkingSet recorded() const;

 private:
  void work();
  Served next_with_input();
  Served next_to_fill();
  void stop_filling(const Served& memory);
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
  std::atomic<uint64_t> bytes_asked_for_ = 0;

  mutable std::mutex mutex_;      // Guards the rest, and is never held in a call on a LazyMemory.
  std::map<int, Served> served_;  // By descriptor.
  std::set<int> filling_;         // The descriptors of those whose pages come unasked.
  int last_filled_ = -1;
  WorkingSet recorded_;
  std::exception_ptr failure_;

  std::vector<std::jthread> threads_;
};

}  // namespace memimg
