// The synthetic target: bench_synthetic RESERVED_MIB TOUCHED_PAGES [FORKS [huge]]
//
// It spreads pages of random bytes evenly over a reservation, and has three threads. SIGUSR1
// rewrites a word in as many random pages as its value says. It prints a line when it is ready, and
// after each change. SIGUSR2 reads a word in as many scattered pages, always the same ones, and is
// answered with SIGUSR2, as a restored process has no output.
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>
#include <cstdint>
#include <cstdio>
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

void say_done() {
  std::puts("done");
  std::fflush(stdout);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc < 3) return 2;
  const size_t size = std::stoull(argv[1]) << 20;
  const size_t touched = std::stoull(argv[2]);
  const size_t page_words = getpagesize() / sizeof(uint64_t);
  const size_t stride = size / sizeof(uint64_t) / touched / page_words * page_words;
  auto* words = static_cast<uint64_t*>(mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                            MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  if (words == MAP_FAILED) return 1;
  uint64_t random = 0;
  madvise(words, size, argc > 4 ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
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
  for (int i = 0; i < 2; ++i) std::thread(pause).detach();
  say_done();
  for (siginfo_t request;;) {
    if (sigwaitinfo(&requests, &request) < 0) continue;
    if (request.si_signo == SIGUSR2) {
      for (uint64_t i = 0; i < static_cast<uint64_t>(request.si_value.sival_int); ++i)
        random += *static_cast<volatile uint64_t*>(&words[scramble(i, touched) * stride]);
      kill(request.si_pid, SIGUSR2);
      continue;
    }
    for (int i = 0; i < request.si_value.sival_int; ++i)
      words[next_random(random) % touched * stride] = next_random(random);
    say_done();
  }
}
