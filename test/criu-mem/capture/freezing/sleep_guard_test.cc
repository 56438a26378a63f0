// Stopping a sleeping thread whose seccomp filter forbids restart_syscall.
#include <linux/seccomp.h>

#include <csignal>
#include <deque>
#include <sstream>

#include "criu-mem/capture/freezing/tracer.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

constexpr int kNapMilliseconds = 300;
constexpr int kHourInMilliseconds = 3'600'000;
constexpr CaptureOptions kUnhurried{.timeout = std::chrono::seconds(60)};

// test/targets/sleeper.c, once it is asleep.
class Sleeper : public Child {
 public:
  Sleeper(const std::string& call, uint32_t verdict, int milliseconds,
          const std::string& program = "sleeper")
      : Child({built(program), call, std::to_string(verdict), std::to_string(milliseconds)}) {
    REQUIRE(contains(receive_line(), "ready"));
    await_rest(pid());
  }

  bool has_woken() const { return proc_file(pid(), "syscall").starts_with(reading_); }

  // The sleep must have ended as if nothing had stopped it, or with EINTR where it cannot.
  void check_outcome() const {
    int error = -1;
    int milliseconds = 0;
    std::istringstream(receive_line()) >> error >> milliseconds;
    if (error == EINTR && kNative.sleeps.repeat == nullptr) return;
    CHECK(error == 0);
    CHECK(milliseconds >= kNapMilliseconds);
  }

  // A thread that is let go meets its filter before it can sleep again.
  void check_lives() const {
    REQUIRE(eventually([&] { return state_of(pid()) == 'S' || state_of(pid()) == 'Z'; }));
    CHECK(state_of(pid()) == 'S');
  }

 private:
  std::string reading_ = fmt::format("{} ", SYS_read);
};

const Words kSleepCalls{"poll", "nanosleep", "clock_nanosleep", "remainder", "futex", "deadline"};

TEST_CASE("a sleep outlasts a freeze, whatever the filter does to restart_syscall",
          "[freezing][kernels]") {
  const std::string program = GENERATE("sleeper", "sleeper-32");
  if (program == "sleeper-32") {
    NEEDS("32-bit");
  }
  std::deque<Sleeper> sleepers;
  for (const std::string& call : kSleepCalls) {
    for (const uint32_t verdict : {SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_TRAP,
                                   SECCOMP_RET_ERRNO | EPERM, SECCOMP_RET_ERRNO}) {
      Tracer tracer(sleepers.emplace_back(call, verdict, kNapMilliseconds, program).pid(),
                    kUnhurried);
      tracer.freeze().release();
    }
  }
  for (size_t i = 0; i < sleepers.size(); ++i) {
    CAPTURE(program, i);
    sleepers[i].check_outcome();
  }
}

TEST_CASE("a sleep that is stopped more often than it lasts still ends", "[freezing][kernels]") {
  const std::string call = GENERATE(from_range(kSleepCalls));
  CAPTURE(call);
  const Sleeper sleeper(call, SECCOMP_RET_KILL_PROCESS, kNapMilliseconds);
  Tracer tracer(sleeper.pid(), kUnhurried);
  REQUIRE(eventually([&] {
    tracer.freeze().release();
    await_rest(sleeper.pid());
    return sleeper.has_woken();
  }));
  sleeper.check_outcome();
}

TEST_CASE("the kernel resumes a sleep if the filter allows that", "[freezing][kernels]") {
  NEEDS("seccomp-filters");
  const Sleeper sleeper("nanosleep", SECCOMP_RET_ALLOW, kHourInMilliseconds);
  Tracer(sleeper.pid(), kUnhurried).freeze().release();
  await_rest(sleeper.pid());
  CHECK(proc_file(sleeper.pid(), "syscall").starts_with(fmt::format("{} ", SYS_restart_syscall)));
}

TEST_CASE("a sleeper outlives the stops that are no freeze", "[freezing][kernels]") {
  const Sleeper sleeper("nanosleep", SECCOMP_RET_KILL_PROCESS, kHourInMilliseconds);
  const int pid = sleeper.pid();
  Tracer tracer(pid, kUnhurried, Tracer::Attachment::kUntilFatalSignal);
  REQUIRE(tracer.outwait_system_calls(pid, {pid}));
  sleeper.check_lives();
  // An ignored signal wakes a thread only while it is traced.
  const std::string switches = status_field(pid, "voluntary_ctxt_switches");
  kill(pid, SIGWINCH);
  REQUIRE(eventually([&] { return status_field(pid, "voluntary_ctxt_switches") != switches; }));
  sleeper.check_lives();
}

TEST_CASE("a sleeper outlives a dump that may not read its filter", "[freezing]") {
  NEEDS("root", "setpriv");
  const Scratch scratch;
  const Sleeper sleeper("nanosleep", SECCOMP_RET_KILL_PROCESS, kHourInMilliseconds);
  output_of({"setpriv", "--bounding-set=-sys_admin", built("memimg"), "dump", sleeper.id(),
             "--no-sync", "-D", scratch / "1"});
  sleeper.check_lives();
}

TEST_CASE("CRIU is not run on a process that it could kill", "[freezing]") {
  NEEDS("seccomp-filters");
  const Scratch scratch;
  const auto check_dump_says = [&](uint32_t verdict, const std::string& phrase) {
    const Sleeper sleeper("nanosleep", verdict, kHourInMilliseconds);
    check_refused({"dump", sleeper.id(), "--restorable", "-D", scratch / "1", "--criu", "true"},
                  phrase);
    sleeper.check_lives();
  };
  check_dump_says(SECCOMP_RET_KILL_PROCESS, "restart_syscall");
  check_dump_says(SECCOMP_RET_ALLOW, "true sent us no dump");
}

}  // namespace
}  // namespace memimg::test
