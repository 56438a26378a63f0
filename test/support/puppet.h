// Target processes, and the truth about them as the kernel tells it.
#pragma once

#include <sys/mman.h>
#include <sys/syscall.h>

#include <map>
#include <random>

#include "test/support/harness.h"
#include "test/targets/puppet.h"

namespace memimg::test {

// From /proc/PID/mem. It faults pages in, so look only after the capture.
std::string memory_of(int pid, Range range);
std::string proc_file(int pid, const std::string& name);
// The rest of the line that begins with "KEY:" in /proc/PID/status.
std::string status_field(int pid, const std::string& key);
char state_of(int pid);
std::vector<int> threads_of(int pid);
// Until every thread is asleep.
void await_rest(int pid);

// What kFill writes.
std::string pattern(uint64_t size, uint64_t seed);

// The bytes of some ranges, as they were at one time.
using Truth = std::vector<std::pair<Range, std::string>>;
// Of every mapping that can be read.
Truth truth_of(int pid);
void check_matches(const Snapshot& snapshot, const Truth& truth, int pid = 0);

class Puppet : public Child {
 public:
  // `launcher` is a command that runs the puppet in its own place, such as setpriv.
  explicit Puppet(Words launcher = {}, const std::string& directory = ".",
                  const std::string& program = built("puppet"));

  int64_t order(PuppetOrder what, const std::vector<uint64_t>& arguments = {}) const;
  // For a request that is answered twice.
  int64_t next_answer() const;
  // Returns -errno on failure.
  template <typename... Args>
  int64_t try_call(long number, Args... arguments) const {
    return order(kSystemCall, {static_cast<uint64_t>(number), word(arguments)...});
  }
  template <typename... Args>
  int64_t call(long number, Args... arguments) const {
    const int64_t result = try_call(number, arguments...);
    INFO("system call " << number);
    REQUIRE(result >= 0);
    return result;
  }

  // Puts bytes in the puppet, for a system call's argument. They last until the next.
  Address put(std::string_view bytes) const;
  int open(const std::string& path, int flags = O_RDWR) const;
  // Between two unmapped pages, so that the kernel merges it with nothing.
  Range map(uint64_t size, int flags = MAP_PRIVATE | MAP_ANONYMOUS, int descriptor = -1,
            int protection = PROT_READ | PROT_WRITE);
  Range map_filled(uint64_t size, uint64_t seed, int flags = MAP_PRIVATE | MAP_ANONYMOUS);
  Range map_memfd(uint64_t size, int flags = MAP_SHARED);
  Range map_sysv(uint64_t size);
  void fill(Range range, uint64_t seed) const {
    order(kFill, {range.start.value(), range.size(), seed});
  }
  void advise(Range range, int advice) const {
    call(SYS_madvise, range.start, range.size(), advice);
  }
  int fork_filling(Range range = {}, uint64_t seed = 0) const;
  std::string memory(Range range) const { return memory_of(pid(), range); }

  // One random write, discard, protection change, move or replacement within `arena`.
  void mutate(Range arena, std::mt19937_64& random);

 private:
  static uint64_t word(Address address) { return address.value(); }
  static uint64_t word(auto number) { return number; }
  Address reserve(uint64_t size);

  Address next_free_{0x20'0000'0000};
};

inline Range pages(Range range, uint64_t first, uint64_t count = 1) {
  return Range::of(range.start + first * kPage, count * kPage);
}

// test/targets/debuggee.c, with all its threads in place.
class Debuggee : public Child {
 public:
  explicit Debuggee(const std::string& program = built("debuggee"),
                    const std::string& plugin = built("libplugin.so"));
};

}  // namespace memimg::test
