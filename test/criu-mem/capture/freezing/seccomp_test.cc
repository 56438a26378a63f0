// Injection under seccomp: only where the filter would do no harm, and never leaving it off.
#include "criu-mem/capture/freezing/seccomp.h"

#include <sys/ptrace.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include <memimg/checkpoint.h>

#include "criu-mem/capture/freezing/tracer.h"
#include "test/criu-mem/capture/freezing/filters.h"

namespace memimg::test {
namespace {

constexpr uint32_t kFirstArgument = offsetof(seccomp_data, args);

// Valid filters and arguments, of numbers that often meet at the edges of a comparison.
class FilterDice {
 public:
  uint32_t number() {
    return below(2) == 0 ? one_of({0, 1, 2, 31, 0x7fffffff, 0x80000000, 0xffffffff})
                         : static_cast<uint32_t>(random_());
  }

  uint32_t below(uint32_t limit) { return random_() % limit; }

  // Most paths end by returning 12 bits of the accumulator as an errno.
  Filter filter() {
    Filter body;
    for (uint32_t slot = 0; slot < BPF_MEMWORDS; ++slot)
      body.insert(body.end(), {step(BPF_LD | BPF_IMM, number()), step(BPF_ST, slot)});
    for (uint32_t left = below(40); left-- > 0;) body.push_back(any_step(left));
    body.insert(body.end(),
                {step(BPF_ALU | BPF_RSH, one_of({0, 10, 20})), step(BPF_ALU | BPF_AND, 0xfff),
                 step(BPF_ALU | BPF_OR, SECCOMP_RET_ERRNO), step(BPF_RET | BPF_A, 0)});
    return filter_for(SYS_getppid, body);
  }

 private:
  static sock_filter step(uint32_t code, uint32_t k) {
    return {static_cast<uint16_t>(code), 0, 0, k};
  }

  uint32_t one_of(std::initializer_list<uint32_t> all) { return all.begin()[below(all.size())]; }

  sock_filter any_step(uint32_t left) {
    const uint32_t source = one_of({BPF_K, BPF_X});
    const auto distance = [&] { return static_cast<uint8_t>(below(std::min(left, 4U) + 1)); };
    switch (below(12)) {
      case 0:
        return step(BPF_LD | BPF_ABS, one_of({0, kFirstArgument + 4 * below(12)}));
      case 1:
        return step(one_of({BPF_LD, BPF_LDX}) | one_of({BPF_IMM, BPF_LEN}), number());
      case 2:
        return step(one_of({BPF_LD | BPF_MEM, BPF_LDX | BPF_MEM, BPF_ST, BPF_STX}),
                    below(BPF_MEMWORDS));
      case 3:
        return step(BPF_MISC | one_of({BPF_TAX, BPF_TXA}), 0);
      case 4:
        return step(BPF_ALU | one_of({BPF_LSH, BPF_RSH}) | (below(4) == 0 ? source : BPF_K),
                    below(32));
      case 5:
        return below(2) == 0 ? step(BPF_ALU | BPF_NEG, 0)
                             : step(BPF_ALU | BPF_DIV | source, number() | 1);
      case 6:
        if (below(4) != 0) return step(BPF_JMP | BPF_JA, distance());
        return step(BPF_RET, one_of({SECCOMP_RET_ALLOW, SECCOMP_RET_TRAP, SECCOMP_RET_TRACE,
                                     SECCOMP_RET_KILL_PROCESS}));
      case 7:
      case 8:
        return {
            static_cast<uint16_t>(BPF_JMP | one_of({BPF_JEQ, BPF_JGT, BPF_JGE, BPF_JSET}) | source),
            distance(), distance(), number()};
      default:
        return step(
            BPF_ALU | one_of({BPF_ADD, BPF_SUB, BPF_MUL, BPF_AND, BPF_OR, BPF_XOR}) | source,
            number());
    }
  }

  std::mt19937_64 random_{6};
};

// What becomes of a child that calls getppid under the filters.
std::string kernel_outcome(SeccompFilters filters, const std::array<uint64_t, 6>& a) {
  auto* result = static_cast<long*>(
      mmap(nullptr, kPage, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0));
  const auto child = static_cast<int>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0));
  if (child == 0) {
    prctl(PR_SET_DUMPABLE, 0);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    for (Filter& filter : filters) {
      const sock_fprog program{static_cast<uint16_t>(filter.size()), filter.data()};
      if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0) syscall(SYS_exit, 1);
    }
    *result = syscall(SYS_getppid, a[0], a[1], a[2], a[3], a[4], a[5]);
    if (*result == -1) *result = -errno;
    syscall(SYS_exit, 0);
  }
  int status = 0;
  waitpid(child, &status, 0);
  const long returned = *result;
  munmap(result, kPage);
  if (WIFSIGNALED(status)) return "killed";
  REQUIRE(status == 0);
  return returned > 0 ? "allowed" : fmt::format("errno {}", -returned);
}

std::string outcome_for(uint32_t verdict) {
  if (verdict == SECCOMP_RET_ALLOW) return "allowed";
  if (verdict == SECCOMP_RET_TRACE) return fmt::format("errno {}", ENOSYS);
  if ((verdict & SECCOMP_RET_ACTION_FULL) != SECCOMP_RET_ERRNO) return "killed";
  return fmt::format("errno {}", verdict & SECCOMP_RET_DATA);
}

TEST_CASE("our verdict on random seccomp filters is the kernel's", "[freezing][kernels]") {
  FilterDice dice;
  const int rounds = repetitions(3000);
  int foreseen = 0;
  for (int i = 0; i < rounds; ++i) {
    CAPTURE(i);
    SeccompFilters filters(1 + dice.below(3));
    std::ranges::generate(filters, [&] { return dice.filter(); });
    std::array<uint64_t, 6> arguments{};
    for (uint64_t& argument : arguments) {
      argument = dice.number();
      argument = argument << 32 | dice.number();
    }
    SystemCall call{"getppid", SYS_getppid, {}};
    std::ranges::copy(arguments, call.arguments.begin());
    if (dice.below(4) == 0) call.arguments.at(dice.below(6)).reset();
    const std::optional<uint32_t> verdict = seccomp_verdict(filters, 0, call);
    if (!verdict) continue;
    ++foreseen;
    REQUIRE(outcome_for(*verdict) == kernel_outcome(filters, arguments));
  }
  CHECK(foreseen > rounds / 2);
}

// Allows the call whatever the word at `offset` is, but looks at it.
Filter reading(uint32_t call, uint32_t offset) {
  return filter_for(
      call, {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)});
}

// `objection` is part of the warning, or empty if there must be none.
void check_live_dump(const Puppet& puppet, const std::string& objection, Words launcher = {}) {
  const Scratch scratch;
  launcher.insert(launcher.end(), {built("memimg"), "dump", puppet.id(), "--live", "--no-sync",
                                   "--json", "--timeout", "60", "-D", scratch / "1"});
  await_rest(puppet.pid());
  const Json result = Json::parse(output_of(launcher));
  CAPTURE(result);
  CHECK((result["tracker"] == "userfaultfd") == objection.empty());
  CHECK(contains(result["warnings"].dump(), objection));
  check_matches(Snapshot::open(scratch / "1"), truth_of(puppet.pid()));
}

TEST_CASE("each kind of seccomp filter gets the right tracker", "[freezing][kernels]") {
  NEEDS("seccomp-filters", "write-protection");
  const auto uffd = [](uint32_t verdict) { return answering(SYS_userfaultfd, verdict); };
  const Filter failing = uffd(SECCOMP_RET_ERRNO | EPERM);
  const Filter faking = uffd(SECCOMP_RET_ERRNO);
  const std::vector<std::pair<SeccompFilters, std::string>> cases{
      {{}, ""},
      {{uffd(SECCOMP_RET_LOG)}, ""},
      {{failing}, ""},
      {{faking, failing}, ""},
      {{reading(SYS_userfaultfd, kFirstArgument)}, ""},
      {{failing, faking}, "fake the result of userfaultfd"},
      {{uffd(SECCOMP_RET_ERRNO | 516)}, "fake the result of userfaultfd"},
      {{uffd(SECCOMP_RET_KILL_PROCESS), failing}, "kill it for userfaultfd"},
      {{failing, uffd(SECCOMP_RET_KILL_THREAD)}, "kill it for userfaultfd"},
      {{uffd(SECCOMP_RET_TRAP)}, "SIGSYS for userfaultfd"},
      {{uffd(SECCOMP_RET_USER_NOTIF)}, "another process about userfaultfd"},
      {{uffd(SECCOMP_RET_TRACE)}, "another process about userfaultfd"},
      {{answering(SYS_close, SECCOMP_RET_ERRNO | EPERM)}, "does not allow close"},
      {{answering(SYS_rt_sigprocmask, SECCOMP_RET_KILL_PROCESS)}, "kill it for rt_sigprocmask"},
      {{reading(SYS_close, kFirstArgument)}, "cannot foresee for close"},
      {{reading(SYS_userfaultfd, offsetof(seccomp_data, instruction_pointer))}, "cannot foresee"},
  };
  for (size_t i = 0; i < cases.size(); ++i) {
    CAPTURE(i);
    Puppet puppet;
    puppet.map_filled(kMiB, 1);
    install(puppet, answering(SYS_getppid, SECCOMP_RET_ERRNO | kConfinedErrno));
    for (const Filter& filter : cases[i].first) install(puppet, filter);
    check_live_dump(puppet, cases[i].second);
    CHECK(puppet.try_call(SYS_getppid) == -kConfinedErrno);
  }
}

TEST_CASE("a target in strict seccomp mode gets the next tracker", "[freezing][kernels]") {
  NEEDS("seccomp-filters", "write-protection");
  Puppet puppet;
  puppet.call(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_STRICT);
  check_live_dump(puppet, "strict seccomp mode");
  CHECK(puppet.order(kSignals) == 0);
}

TEST_CASE("a seccomp filter that we may not read gets the next tracker", "[freezing]") {
  NEEDS("root", "write-protection", "setpriv");
  Puppet puppet;
  confine(puppet, Sandbox::kFailing);
  check_live_dump(puppet, "CAP_SYS_ADMIN", {"setpriv", "--bounding-set=-sys_admin"});
}

TEST_CASE("the seccomp filter is in force while watch stays attached", "[freezing][kernels]") {
  NEEDS("seccomp-filters", "write-protection");
  const Scratch scratch;
  Puppet puppet;
  confine(puppet, Sandbox::kFailing);
  await_rest(puppet.pid());
  const Child tool({built("memimg"), "watch", puppet.id(), "-D", scratch.path(), "--every", "1h",
                    "--on-crash", "--json", "--timeout", "60"});
  CHECK(Json::parse(tool.receive_line())["tracker"] == "userfaultfd");
  CHECK(puppet.try_call(SYS_userfaultfd, 1) == -EPERM);
  // The other options are as they were, so a new thread is traced.
  puppet.order(kStartThreads, {kInPause, 1});
  for (const int tid : threads_of(puppet.pid())) CHECK(status_field(tid, "TracerPid") != "0");
}

TEST_CASE("a freeze that fails with a seccomp filter suspended puts it back",
          "[freezing][kernels]") {
  NEEDS("seccomp-filters");
  const auto attachment =
      GENERATE(Tracer::Attachment::kWhileFrozen, Tracer::Attachment::kUntilFatalSignal);
  const bool is_running =
      attachment == Tracer::Attachment::kUntilFatalSignal && GENERATE(false, true);
  Puppet puppet;
  confine(puppet, Sandbox::kFailing);
  await_rest(puppet.pid());
  const int pid = puppet.pid();
  Tracer tracer(pid, {.timeout = std::chrono::seconds(60)}, attachment);
  {
    const Freeze abandoned = tracer.freeze();
    tracer.run([&] { trace(PTRACE_SYSCALL, pid); });
    REQUIRE(eventually([&] { return poll_stop(pid).has_value(); }));
    tracer.run([&] {
      tracer.suspend_seccomp(pid, pid);
      if (is_running) trace(PTRACE_SYSCALL, pid);  // Into a read, which lasts until the next order.
    });
  }
  check_is_confined(puppet, Sandbox::kFailing);
}

}  // namespace
}  // namespace memimg::test
