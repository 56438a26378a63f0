// Preloaded into a target, this adds a thread that measures what the target itself sees: it maps a
// page, touches it, unmaps it and sleeps, again and again, and keeps the longest gap between turns.
#include "tools/bench/probe.h"

#include <fcntl.h>
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <cstdlib>
#include <utility>

namespace memimg::bench {
namespace {

ProbeState* state = nullptr;

void* measure(void* /*unused*/) {
  for (auto last = std::chrono::steady_clock::now();;) {
    void* page = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *static_cast<volatile char*>(page) = 1;
    munmap(page, 1);
    usleep(kProbeSleepUs);
    const auto now = std::chrono::steady_clock::now();
    const int64_t gap = std::chrono::nanoseconds(now - std::exchange(last, now)).count();
    if (gap > state->longest_gap_ns) state->longest_gap_ns = gap;
    ++state->turns;
  }
}

// The thread is born with all signals blocked, so that it takes none from the program.
void start_thread() {
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, &before);
  pthread_t thread{};
  if (pthread_create(&thread, nullptr, measure, nullptr) == 0) state->pid = getpid();
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
}

void count_fork() {
  if (--state->forks_to_go == 0) start_thread();
}

[[gnu::constructor]] void start() {
  const char* path = secure_getenv(kProbeVariable);
  const int file = path == nullptr ? -1 : open(path, O_RDWR | O_CLOEXEC);
  if (file < 0) return;
  void* shared = mmap(nullptr, sizeof(ProbeState), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  close(file);
  if (shared == MAP_FAILED) return;
  state = static_cast<ProbeState*>(shared);
  if (state->forks_to_go > 0) {
    pthread_atfork(nullptr, nullptr, count_fork);
  } else {
    start_thread();
  }
}

}  // namespace
}  // namespace memimg::bench
