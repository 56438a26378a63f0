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

void* measure(void* shared) {
  auto& state = *static_cast<ProbeState*>(shared);
  sigset_t all;
  sigfillset(&all);
  pthread_sigmask(SIG_BLOCK, &all, nullptr);
  for (auto last = std::chrono::steady_clock::now();;) {
    void* page = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *static_cast<volatile char*>(page) = 1;
    munmap(page, 1);
    usleep(kProbeSleepUs);
    const auto now = std::chrono::steady_clock::now();
    const int64_t gap = std::chrono::nanoseconds(now - std::exchange(last, now)).count();
    if (gap > state.longest_gap_ns) state.longest_gap_ns = gap;
    ++state.turns;
  }
}

[[gnu::constructor]] void start() {
  const char* path = secure_getenv(kProbeVariable);
  const int file = path == nullptr ? -1 : open(path, O_RDWR | O_CLOEXEC);
  if (file < 0) return;
  void* shared = mmap(nullptr, sizeof(ProbeState), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  close(file);
  pthread_t thread{};
  if (shared != MAP_FAILED) pthread_create(&thread, nullptr, measure, shared);
}

}  // namespace
}  // namespace memimg::bench
