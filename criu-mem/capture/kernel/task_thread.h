#pragma once

#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <optional>
#include <thread>

namespace memimg {

// A thread that runs other threads' work, for what the kernel ties to one thread: being a tracer,
// or having a descriptor table of its own. It takes no signals.
class TaskThread {
 public:
  // Runs on the thread between tasks. Returns how soon to run it again if no task comes first.
  using Chore = std::function<std::optional<std::chrono::nanoseconds>()>;

  explicit TaskThread(Chore chore = {});
  TaskThread(const TaskThread&) = delete;
  TaskThread& operator=(const TaskThread&) = delete;
  ~TaskThread() { end(); }

  // Runs `work` on the thread, one caller at a time, and throws what it throws. The caller runs
  // `meanwhile` ten times a second; if that returns false, the thread is cancelled and ended.
  // Returns false if the thread has ended.
  bool run(const std::function<void()>& work, const std::function<bool()>& meanwhile = {});

  // For work on the thread: makes a system call in which, alone, the thread can be cancelled.
  static long call_cancellably(long number, long first, long second, long third, long fourth);
  static void sleep_cancellably(std::chrono::nanoseconds length);
  // Makes another thread fit for those two: it takes no signals, and is cancelled nowhere else.
  static void set_up_calling_thread();

  // Waits for the thread to finish.
  void end();

 private:
  void serve();

  Chore chore_;
  std::mutex caller_mutex_;
  std::mutex mutex_;
  std::condition_variable changed_;
  const std::function<void()>* work_ = nullptr;  // Null again once it is done.
  std::exception_ptr failure_;
  bool ending_ = false;
  std::thread thread_;
};

}  // namespace memimg
