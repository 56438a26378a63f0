#include "tools/bench/conditions.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <fstream>

namespace memimg::bench {
namespace {

// Huge pages come from the large free blocks, which are the ones that a hypervisor takes. A child
// does it, as our own peak memory would be passed on to each program that we start.
void use_and_free(uint64_t mib) {
  const pid_t child = fork();
  if (child < 0) throw std::system_error(errno, std::generic_category(), "fork");
  if (child > 0) return void(waitpid(child, nullptr, 0));
  const size_t size = mib << 20;
  void* memory = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (memory == MAP_FAILED) _exit(1);
  madvise(memory, size, MADV_HUGEPAGE);
  for (size_t at = 0; at < size; at += getpagesize()) static_cast<volatile char*>(memory)[at] = 1;
  _exit(0);
}

// A program that we start is charged with our peak memory, so that is brought down to what we use.
void forget_peak_memory() {
  malloc_trim(0);
  std::ofstream("/proc/self/clear_refs") << "5";
}

void pin(int thread, int core) {
  cpu_set_t one{};
  CPU_SET(core, &one);
  sched_setaffinity(thread, sizeof one, &one);
}

// At the lowest priority, which gives way to any other work.
void spin(const std::stop_token& stop, int core) {
  pin(0, core);
  const sched_param none{};
  sched_setscheduler(0, SCHED_IDLE, &none);
  while (!stop.stop_requested()) sched_yield();
}

}  // namespace

void settle_disk() {
  const int directory = open(".", O_RDONLY | O_CLOEXEC);
  syncfs(directory);
  close(directory);
}

void settle(Start start, uint64_t warm_mib) {
  forget_peak_memory();
  settle_disk();
  if (start == Start::kCold) {
    std::this_thread::sleep_for(std::chrono::seconds(4));
  } else if (warm_mib > 0) {
    use_and_free(warm_mib);
  }
}

FixedCores::FixedCores(int server) : server_(server) {
  sched_getaffinity(0, sizeof allowed_, &allowed_);
  std::vector<int> cores;
  for (int core = 0; core < CPU_SETSIZE; ++core) {
    if (CPU_ISSET(core, &allowed_)) cores.push_back(core);
  }
  for (const int core : cores) spinners_.emplace_back(spin, core);
  pin(0, cores.front());
  pin(server_, cores.back());
}

FixedCores::~FixedCores() {
  for (const int thread : {0, server_}) sched_setaffinity(thread, sizeof allowed_, &allowed_);
}

}  // namespace memimg::bench
