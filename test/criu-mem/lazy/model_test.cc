// Lazy restores of a process that keeps a model of its own memory while it rearranges it.
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <random>
#include <thread>

#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// Stops the daemon or the process for a moment, again and again. The count has a bound, as on a
// slow machine the process would do nothing but stop.
std::jthread hold_up_at_random(int daemon, int process, uint64_t seed) {
  const auto open_process = [](int pid) {
    return File(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)), "a process");
  };
  return std::jthread([victims = std::array{open_process(daemon), open_process(process)},
                       random = std::mt19937_64(seed)](const std::stop_token& stop) mutable {
    for (int left = 100; left > 0 && !stop.stop_requested(); --left) {
      const int victim = victims.at(random() % 2).descriptor();
      for (const int signal : {SIGSTOP, SIGCONT}) {
        syscall(SYS_pidfd_send_signal, victim, signal, nullptr, 0);
        std::this_thread::sleep_for(std::chrono::microseconds(random() % 4000));
      }
    }
  });
}

TEST_CASE("a lazy restore is right while the process moves, drops, locks, guards and forks memory",
          "[lazy][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(8);
  shifter.criu("dump", scratch / "1");
  for (int round = 0; round < repetitions(100); ++round) {
    CAPTURE(round);
    shifter.end();
    shifter.order(fmt::format("shift {} {}", round % 2 == 0 ? 1 : 4, round));
    const Json restored = memimg_json(round % 3 == 1 ? Words{"restore", scratch / "1", "--lazy"}
                                                     : recording_restore(scratch / "1"));
    const int daemon = restored["daemon_pid"];
    {
      const std::jthread troublemaker =
          round % 5 < 3 ? hold_up_at_random(daemon, shifter.pid(), round) : std::jthread();
      REQUIRE(shifter.await_answer() == "wrong 0");
    }
    REQUIRE_FALSE(shifter.has_seen_a_wrong_page());
    shifter.end();
    int status = -1;
    REQUIRE(waitpid(daemon, &status, 0) == daemon);
    REQUIRE(status == 0);
  }
}

}  // namespace
}  // namespace memimg::test
