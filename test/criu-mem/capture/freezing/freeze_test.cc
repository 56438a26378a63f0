// The target is never harmed: not by a freeze, by our failures, or by our death.
#include <sys/ptrace.h>
#include <sys/wait.h>

#include <csignal>
#include <thread>

#include <memimg/checkpoint.h>

#include "test/criu-mem/capture/freezing/filters.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

DumpOptions quickly(bool live = false) {
  DumpOptions options;
  options.store.sync = false;
  options.capture.live = live;
  options.capture.timeout = std::chrono::seconds(60);
  return options;
}

void check_runs_free(const Puppet& puppet) {
  CHECK(eventually([&] { return status_field(puppet.pid(), "TracerPid") == "0"; }));
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("no signal is lost", "[freezing][kernels]") {
  const bool live = GENERATE(false, true);
  const Scratch scratch;
  Puppet puppet;
  std::atomic<int64_t> sent = 0;
  {
    const std::jthread sender([&](const std::stop_token& stop) {
      while (!stop.stop_requested()) {
        if (sigqueue(puppet.pid(), SIGRTMIN, {}) == 0) ++sent;
        std::this_thread::sleep_for(std::chrono::microseconds(20));
      }
    });
    for (int i = 0; i < repetitions(40); ++i)
      dump(puppet.pid(), scratch / std::to_string(i), quickly(live));
  }
  CHECK(sent > 0);
  CHECK(puppet.order(kSignals) == sent);
}

TEST_CASE("a stopped process stays stopped", "[freezing][kernels]") {
  const bool live = GENERATE(false, true);
  const Scratch scratch;
  Puppet puppet;
  puppet.order(kStartThreads, {kInPause, 2});
  const auto all_stopped = [&] {
    return std::ranges::all_of(threads_of(puppet.pid()),
                               [](int tid) { return state_of(tid) == 'T'; });
  };
  kill(puppet.pid(), SIGSTOP);
  REQUIRE(eventually(all_stopped));
  dump(puppet.pid(), scratch / "1", quickly(live));
  CHECK(eventually(all_stopped));
  CHECK(Snapshot::open(scratch / "1").process().state == ProcessState::kStopped);
  check_matches(Snapshot::open(scratch / "1"), truth_of(puppet.pid()));
  kill(puppet.pid(), SIGCONT);
  check_runs_free(puppet);
}

TEST_CASE("blocked threads do not see the visit", "[freezing][kernels]") {
  std::vector<PuppetThread> kinds{kInPause, kInNanosleep, kInRead, kInFutex};
#if defined(__x86_64__)
  kinds.insert(kinds.end(), {kInEpollWait, kInSigtimedwait});
#endif
  const Scratch scratch;
  Puppet puppet;
  for (const PuppetThread kind : kinds) puppet.order(kStartThreads, {kind, 1});
  await_rest(puppet.pid());
  for (int i = 0; i < 4; ++i) {
    dump(puppet.pid(), scratch / std::to_string(i), quickly(/*live=*/i % 2 == 1));
    await_rest(puppet.pid());
  }
  for (const PuppetThread kind : kinds) {
    CAPTURE(kind);
    CHECK(puppet.order(kInterruptions, {kind}) == 0);
  }
}

TEST_CASE("threads that start and end all the time are all frozen", "[freezing][kernels]") {
  Puppet puppet;
  puppet.order(kStartThreads, {kSpawning, 3});
  OpenOptions options;
  options.capture = quickly().capture;
  for (int i = 0; i < repetitions(200); ++i) {
    const Snapshot snapshot = Snapshot::open("/proc/" + puppet.id(), options);
    std::vector<int> captured;
    for (const Thread& thread : snapshot.process().threads) captured.push_back(thread.tid);
    // One that was already exiting takes a moment to leave /proc.
    REQUIRE(eventually(
        [&] { return std::ranges::is_permutation(captured, threads_of(puppet.pid())); }));
    for (const int tid : captured) REQUIRE(state_of(tid) == 't');
  }
  check_runs_free(puppet);
}

TEST_CASE("an exec from another thread is no obstacle", "[freezing][kernels]") {
  Child puppet({built("puppet"), "again"});
  OpenOptions options;
  options.capture = quickly().capture;
  for (int i = 0; i < repetitions(500); ++i) {
    REQUIRE(Snapshot::open("/proc/" + puppet.id(), options).process().pid == puppet.pid());
    std::this_thread::sleep_for(std::chrono::microseconds(i * 37 % 2000));
  }
}

TEST_CASE("a thread that cannot be stopped is named, and the rest are let go",
          "[freezing][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  puppet.order(kStartThreads, {kInVfork, 1});
  const std::vector<int> tids = threads_of(puppet.pid());
  const int stuck = tids[0] == puppet.pid() ? tids[1] : tids[0];
  REQUIRE(eventually([&] { return state_of(stuck) == 'D'; }));
  DumpOptions options;
  options.capture.timeout = std::chrono::milliseconds(500);
  // In the library, so that it is not the exit of a process that lets them go.
  CHECK(
      contains(check_throws(ErrorCode::kBusy, [&] { dump(puppet.pid(), scratch / "1", options); }),
               fmt::format("thread {} ", stuck)));
  CHECK(status_field(stuck, "TracerPid") == "0");
  check_runs_free(puppet);
  CHECK(list_directory(scratch.path()).empty());
}

TEST_CASE("targets that cannot be dumped get one clear line", "[freezing][machines]") {
  const Scratch scratch;
  Puppet puppet;
  check_refused({"dump", "2147483646", "-D", scratch / "1"}, "no process 2147483646");
  check_refused({"dump", std::to_string(puppet.order(kForkZombie)), "-D", scratch / "1"},
                "has exited");
  if (status_of("/proc/2") && proc_file(2, "comm") == "kthreadd\n")
    check_refused({"dump", "2", "-D", scratch / "1"}, "kernel thread");
  REQUIRE(ptrace(PTRACE_SEIZE, puppet.pid(), 0, 0) == 0);
  check_refused({"dump", puppet.id(), "-D", scratch / "1"}, "already traced by");
  CHECK(list_directory(scratch.path()).empty());
}

TEST_CASE("a target that dies in mid-dump leaves no checkpoint", "[freezing][kernels]") {
  const bool live = GENERATE(false, true);
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(8 * kMiB, 1);
  DumpOptions options = quickly(live);
  options.store.progress = [&](uint64_t /*done*/, uint64_t /*total*/) {
    return kill(puppet.pid(), SIGKILL) == 0;
  };
  CHECK(contains(
      check_throws(ErrorCode::kNotFound, [&] { dump(puppet.pid(), scratch / "1", options); }),
      "exited"));
  CHECK(list_directory(scratch.path()).empty());
  CHECK(puppet.wait().status == 128 + SIGKILL);
}

TEST_CASE("cancelling lets the target go and leaves nothing", "[freezing][kernels]") {
  const bool live = GENERATE(false, true);
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(8 * kMiB, 1);
  DumpOptions options = quickly(live);
  options.store.progress = [](uint64_t done, uint64_t total) { return done < total / 2; };
  check_throws(ErrorCode::kCancelled, [&] { dump(puppet.pid(), scratch / "1", options); });
  CHECK(list_directory(scratch.path()).empty());
  check_runs_free(puppet);
}

// What the target can see of itself that a capture might have changed.
Words observable_state(const Puppet& puppet) {
  Words state = list_directory(fmt::format("/proc/{}/fd", puppet.pid()));
  state.push_back(status_field(puppet.pid(), "SigBlk"));
  state.push_back(std::to_string(occurrences(proc_file(puppet.pid(), "smaps"), " uw")));
  return state;
}

// The command for a memimg that gets SIGKILL as it is about to make that call, counting from 1.
Words killed_at_ptrace_call(int call, const Words& arguments) {
  Words command{"env", "ASAN_OPTIONS=verify_asan_link_order=0",
                "LD_PRELOAD=" + built("libcountdown.so"), fmt::format("COUNTDOWN_CALLS={}", call),
                built("memimg")};
  command.insert(command.end(), arguments.begin(), arguments.end());
  return command;
}

TEST_CASE("memimg can be killed at any ptrace call", "[freezing][kernels]") {
  const auto [sandbox, spinning] = GENERATE(table<Sandbox, bool>({{Sandbox::kNone, false},
                                                                  {Sandbox::kNone, true},
                                                                  {Sandbox::kFailing, true},
                                                                  {Sandbox::kKilling, false}}));
  if (sandbox != Sandbox::kNone) NEEDS("seccomp-filters", "write-protection");
  const Scratch scratch;
  for (int call = 1;; call += stride()) {
    CAPTURE(sandbox, spinning, call);
    Puppet puppet;
    confine(puppet, sandbox);
    puppet.call(SYS_rt_sigprocmask, SIG_BLOCK, puppet.put(std::string("\0\x02\0\0\0\0\0\0", 8)), 0,
                8);
    const Address stop_spinning = puppet.put("");
    const Words before = observable_state(puppet);
    const std::string maps = proc_file(puppet.pid(), "maps");
    if (spinning) puppet.order(kSpin);
    const Outcome outcome =
        run(killed_at_ptrace_call(call, {"dump", puppet.id(), "--live", "--no-sync", "--json",
                                         "--timeout", "60", "-D", scratch / "1"}));
    if (spinning) {
      File::open(fmt::format("/proc/{}/mem", puppet.pid()), O_WRONLY)
          .write_at(stop_spinning.value(), bytes_of("1"));
      REQUIRE(puppet.next_answer() == 0);
    }
    check_runs_free(puppet);
    REQUIRE(observable_state(puppet) == before);
    REQUIRE(proc_file(puppet.pid(), "maps") == maps);
    check_is_confined(puppet, sandbox);
    if (outcome.status == 0) {
      CHECK(call > 5);
      if (machine_has("write-protection"))
        CHECK(Json::parse(outcome.out)["tracker"] == "userfaultfd");
      break;
    }
    REQUIRE(outcome.status == 128 + SIGKILL);
  }
  CHECK(list_directory(scratch.path()) == Words{"1"});
}

TEST_CASE("memimg can be killed at random instants", "[freezing][machines]") {
  using Clock = std::chrono::steady_clock;
  const Sandbox sandbox = GENERATE(Sandbox::kNone, Sandbox::kFailing, Sandbox::kKilling);
  if (sandbox != Sandbox::kNone) NEEDS("seccomp-filters", "write-protection");
  const Scratch scratch;
  Puppet puppet;
  confine(puppet, sandbox);
  puppet.map_filled(40 * kMiB, 1);  // Large enough for the gentle teardown.
  // Half of it has pages, and it is large enough to be tracked.
  const Range shared = puppet.map(16 * kMiB, MAP_SHARED | MAP_ANONYMOUS);
  puppet.fill(Range::of(shared.start, 8 * kMiB), 1);
  puppet.order(kStartChurn);
  const Words before = observable_state(puppet);
  const auto command = [&](int i) {
    return Words{built("memimg"), "dump",      puppet.id(), i % 5 == 0 ? "--all" : "--live",
                 "--no-sync",     "--timeout", "60",        "-D",
                 scratch / "1"};
  };
  const auto start = Clock::now();
  output_of(command(1));
  const auto length = Clock::now() - start;

  std::mt19937_64 random(4);
  int killed = 0;
  for (int i = 0; killed < repetitions(sandbox == Sandbox::kNone ? 500 : 150); ++i) {
    CAPTURE(sandbox, i);
    shell("rm -rf \"$1\"", {scratch / "1"});
    Child tool(command(i));
    std::this_thread::sleep_for(length * (random() % 1000) / 1000);
    kill(tool.pid(), SIGKILL);
    const Outcome outcome = tool.wait();
    INFO(outcome.err);
    REQUIRE((outcome.status == 0 || outcome.status == 128 + SIGKILL));
    killed += outcome.status == 0 ? 0 : 1;
    REQUIRE(puppet.order(kCheckChurn) == 0);
    REQUIRE(observable_state(puppet) == before);
    REQUIRE(puppet.try_call(SYS_getrandom, shared.end - (1 + i % 1000) * kPage, 8, 0) == 8);
    check_is_confined(puppet, sandbox);
    if (status_of(scratch / "1")) REQUIRE(verify(scratch / "1").faults.empty());
  }
}

TEST_CASE("a child that the caller forks during a live dump has no hold on the target",
          "[freezing][kernels]") {
  NEEDS("write-protection");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(64 * kMiB);
  puppet.fill(pages(range, 0, 64), 1);
  int child = 0;
  DumpOptions options = quickly(/*live=*/true);
  options.store.progress = [&](uint64_t /*done*/, uint64_t /*total*/) {
    if (child == 0 && (child = static_cast<int>(syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0))) == 0)
      syscall(SYS_ppoll, nullptr, 0, nullptr, nullptr, 0);
    return true;
  };
  CHECK(dump(puppet.pid(), scratch / "1", options).tracker == TrackerKind::kUserfaultfd);
  CHECK(matches(proc_file(puppet.pid(), "smaps"), " (u[mw]) ").empty());
  CHECK(puppet.try_call(SYS_getrandom, range.end - kPage, 8, 0) == 8);
  kill(child, SIGKILL);
  waitpid(child, nullptr, 0);
}

}  // namespace
}  // namespace memimg::test
