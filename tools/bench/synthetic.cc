// The synthetic target: bench_synthetic RESERVED_MIB TOUCHED_PAGES [FORKS [TRAIT...]]
//
// It spreads pages of random bytes evenly over a reservation, and has three threads. SIGUSR1
// rewrites a word in as many random pages as its value says. It prints a line when it is ready, and
// after each change. SIGUSR2 reads a word in as many scattered pages, always the same ones, and is
// answered with SIGUSR2, as a restored process has no output.
//
// The traits: `huge` pages; `shared` memory; an idle `io_uring`; and `writing`, for which one of
// the threads rewrites a word in 5,000 random pages a second.
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <chrono>
#include <csignal>
#include <cstdint>
#include <cstdio>
#include <functional>
#include <string>
#include <thread>

namespace {

// Cheaper than the standard engines, which would take seconds to fill 10 GiB.
uint64_t next_random(uint64_t& state) {
  const uint64_t mixed = (state += 0x9e3779b97f4a7c15) * 0xbf58476d1ce4e5b9;
  return mixed ^ (mixed >> 31);
}

// The factor is a prime above any count, so no two indexes below `count` give the same.
uint64_t scramble(uint64_t index, uint64_t count) { return index * 2654435761 % count; }

// With its queues mapped, as a program that is about to use it has them.
bool open_io_uring() {
  io_uring_params parameters{};
  const int ring = static_cast<int>(syscall(SYS_io_uring_setup, 8, &parameters));
  const auto map = [&](off_t part) {
    return mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_SHARED, ring, part) != MAP_FAILED;
  };
  if (ring >= 0 && map(IORING_OFF_SQ_RING) && map(IORING_OFF_SQES)) return true;
  std::perror("io_uring");
  return false;
}

// Writes that a freeze holds up are not made up for in a burst.
[[noreturn]] void keep_writing(const std::function<void(int, uint64_t&)>& rewrite) {
  using namespace std::chrono_literals;
  using Clock = std::chrono::steady_clock;
  uint64_t random = 1;
  for (auto due = Clock::now();; due = std::max(due + 1ms, Clock::now() - 20ms)) {
    std::this_thread::sleep_until(due);
    rewrite(5, random);
  }
}

void say_done() {
  std::puts("done");
  std::fflush(stdout);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 3) return 2;
  const auto has = [&](std::string_view trait) { return std::count(argv, argv + argc, trait) > 0; };
  if (has("io_uring") && !open_io_uring()) return 1;
  const int sharing = has("shared") ? MAP_SHARED : MAP_PRIVATE;
  const size_t size = std::stoull(argv[1]) << 20;
  const size_t touched = std::stoull(argv[2]);
  const size_t page_words = getpagesize() / sizeof(uint64_t);
  const size_t stride = size / sizeof(uint64_t) / touched / page_words * page_words;
  auto* words = static_cast<uint64_t*>(
      mmap(nullptr, size, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  if (words == MAP_FAILED) return 1;
  uint64_t random = 0;
  madvise(words, size, has("huge") ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
  for (size_t page = 0; page < touched; ++page) {
    for (size_t i = 0; i < page_words; ++i) words[page * stride + i] = next_random(random);
  }
  sigset_t requests;
  sigemptyset(&requests);
  sigaddset(&requests, SIGUSR1);
  sigaddset(&requests, SIGUSR2);
  pthread_sigmask(SIG_BLOCK, &requests, nullptr);
  for (int forks = argc > 3 ? std::stoi(argv[3]) : 0; forks > 0; --forks) {
    if (fork() == 0) return pause();
  }
  const auto rewrite = [&](int pages, uint64_t& state) {
    for (int i = 0; i < pages; ++i)
      words[next_random(state) % touched * stride] = next_random(state);
  };
  std::thread(pause).detach();
  (has("writing") ? std::thread(keep_writing, rewrite) : std::thread(pause)).detach();
  say_done();
  for (siginfo_t request;;) {
    if (sigwaitinfo(&requests, &request) < 0) continue;
    if (request.si_signo == SIGUSR2) {
      for (uint64_t i = 0; i < static_cast<uint64_t>(request.si_value.sival_int); ++i)
        random += *static_cast<volatile uint64_t*>(&words[scramble(i, touched) * stride]);
      kill(request.si_pid, SIGUSR2);
      continue;
    }
    rewrite(request.si_value.sival_int, random);
    say_done();
  }
}
