#include "criu-mem/capture/kernel/task_thread.h"

#include <pthread.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <utility>

// Clears ASan's marks from the calling thread's stack. Null in a program without ASan.
// NOLINTNEXTLINE(bugprone-reserved-identifier, readability-identifier-naming): the name is ASan's.
extern "C" [[gnu::weak]] void __asan_handle_no_return();

namespace memimg {

TaskThread::TaskThread(Chore chore) : chore_(std::move(chore)), thread_([this] { serve(); }) {}

void TaskThread::end() {
  if (!thread_.joinable()) return;
  {
    const std::lock_guard lock(mutex_);
    ending_ = true;
  }
  changed_.notify_all();
  thread_.join();
}

void TaskThread::set_up_calling_thread() {
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, nullptr);
  // NOLINTNEXTLINE(concurrency-thread-canceltype-asynchronous): enabled only in call_cancellably.
  pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, nullptr);
  prctl(PR_SET_TIMERSLACK, 1);  // Short sleeps here hold up a target.
}

void TaskThread::serve() {
  set_up_calling_thread();
  std::unique_lock lock(mutex_);
  const auto is_wanted = [&] { return ending_ || work_ != nullptr; };
  for (changed_.wait(lock, is_wanted); !ending_;) {
    if (const std::function<void()>* work = work_) {
      lock.unlock();
      try {
        (*work)();
      } catch (const std::exception&) {  // A cancellation is none, and must pass.
        failure_ = std::current_exception();
      }
      lock.lock();
      work_ = nullptr;
      changed_.notify_all();
    }
    lock.unlock();
    const auto pause = chore_ ? chore_() : std::nullopt;
    lock.lock();
    pause ? void(changed_.wait_for(lock, *pause, is_wanted)) : changed_.wait(lock, is_wanted);
  }
}

bool TaskThread::run(const std::function<void()>& work, const std::function<bool()>& meanwhile) {
  const std::lock_guard one_at_a_time(caller_mutex_);
  std::unique_lock lock(mutex_);
  if (ending_) return false;
  work_ = &work;
  changed_.notify_all();
  while (
      !changed_.wait_for(lock, std::chrono::milliseconds(100), [&] { return work_ == nullptr; })) {
    lock.unlock();
    if (meanwhile && !meanwhile()) {
      pthread_cancel(thread_.native_handle());
      end();
      return false;
    }
    lock.lock();
  }
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  return true;
}

// It has nothing to clean up, so a cancellation can unwind it from any instruction.
[[gnu::noinline]] long TaskThread::call_cancellably(long number, long first, long second,
                                                    long third, long fourth) {
  // A cancellation would leave the marks of unwound frames, for destructors to trip over.
  if (__asan_handle_no_return != nullptr) __asan_handle_no_return();
  pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, nullptr);
  const long result = syscall(number, first, second, third, fourth, 0L);
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, nullptr);
  return result;
}

void TaskThread::sleep_cancellably(std::chrono::nanoseconds length) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(length);
  std::array time{static_cast<long>(seconds.count()),
                  static_cast<long>((length - seconds).count())};
  call_cancellably(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, reinterpret_cast<long>(&time), 0);
}

}  // namespace memimg
