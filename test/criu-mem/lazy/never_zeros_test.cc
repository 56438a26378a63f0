// A lazy restore that cannot finish. The restored process says if it ever sees a wrong page.
#include <sys/wait.h>

#include <csignal>
#include <thread>

#include "criu-mem/capture/kernel/procfs.h"
#include "test/support/puppet.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

using Clock = std::chrono::steady_clock;

// While it records, every page that the process has not read is still owed.
Words recording_daemon(const Scratch& scratch) {
  return {"env",           "TMPDIR=" + scratch.path(),
          built("memimg"), "restore",
          scratch / "1",   "--foreground",
          "--working-set", scratch / "hot",
          "--record",      "1h"};
}

TEST_CASE("a daemon that is killed at any instant leaves no process with zeros",
          "[lazy][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(8);
  shifter.criu("dump", scratch / "1");
  std::mt19937_64 random(1);
  Clock::duration until_running{};
  for (int round = 0; round <= repetitions(150); ++round) {
    shifter.end();
    shifter.order("patrol 0");
    const auto start = Clock::now();
    Child daemon(recording_daemon(scratch));
    // The first round finds how long a restore takes, and the rest are spread over it and beyond.
    if (round == 0) {
      REQUIRE(eventually([&] { return status_of(shifter / "answer").has_value(); }));
      until_running = Clock::now() - start;
    } else {
      std::this_thread::sleep_for(until_running * (random() % 1500) / 1000);
    }
    const std::optional<int> guardian = guardian_of(daemon.pid());
    const bool kills_both = guardian && round % 3 == 2;
    if (kills_both) kill(*guardian, SIGKILL);
    kill(daemon.pid(), SIGKILL);
    const Outcome outcome = daemon.wait();
    CAPTURE(round, outcome.err);
    // CRIU is in its group, and can be left waiting if there is no guardian to end it.
    const auto patience = Clock::now() + std::chrono::seconds(10);
    REQUIRE(eventually([&] {
      if (kills_both && Clock::now() > patience) kill(-daemon.pid(), SIGKILL);
      return !has_members(daemon.pid()) && !shifter.is_running();
    }));
    REQUIRE_FALSE(shifter.has_seen_a_wrong_page());
    if (guardian && !kills_both) CHECK(contains(outcome.err, "the lazy-pages daemon was killed"));
  }
}

TEST_CASE("the first process of a pid namespace dies with its daemon and guardian",
          "[lazy][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  Shifter shifter(8, "init");
  shifter.criu("dump", scratch / "1");
  for (int round = 0; round < repetitions(10); ++round) {
    shifter.end();
    const Json restored = memimg_json(recording_restore(scratch / "1"));
    shifter.follow(restored["pid"]);
    REQUIRE(shifter.ask("patrol 0") == "patrolling 0");
    const std::optional<int> guardian = guardian_of(restored["daemon_pid"]);
    REQUIRE(guardian);
    for (const int pid : {guardian.value_or(0), restored["daemon_pid"].get<int>()})
      kill(pid, SIGKILL);
    REQUIRE(eventually([&] { return !shifter.is_running() || shifter.has_seen_a_wrong_page(); }));
    REQUIRE_FALSE(shifter.has_seen_a_wrong_page());
  }
}

TEST_CASE("a CRIU that waits on for processes that we have killed is ended", "[lazy][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(1);
  shifter.criu("dump", scratch / "1");
  shifter.end();
  write_script(scratch / "script", R"(#!/bin/sh
[ "$CRTOOLS_SCRIPT_ACTION" = post-restore ] || exit 0
echo $PPID >"$0.new"; mv "$0.new" "$0.criu"
exec sleep 100
)");
  Words command = recording_daemon(scratch);
  command.insert(command.end(), {"--", "--action-script", scratch / "script"});
  Child daemon(command);
  REQUIRE(eventually([&] { return status_of(scratch / "script.criu").has_value(); }));
  const int criu = std::stoi(read_file(scratch / "script.criu"));
  kill(daemon.pid(), GENERATE(SIGKILL, SIGTERM));
  daemon.wait();
  CHECK(eventually([&] { return waitpid(criu, nullptr, WNOHANG) == criu || kill(criu, 0) != 0; }));
  kill(-daemon.pid(), SIGKILL);
}

TEST_CASE("a damaged page ends the process, with a message that names it", "[lazy][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(8);
  shifter.criu("dump", scratch / "full");
  memimg({"import", scratch / "full", "-D", scratch / "1", "--no-sync"});
  shifter.end();
  shell(R"("$1" restore "$2"/1 --working-set "$2"/hot --record 1h 2> "$2"/errors)",
        {built("memimg"), scratch.path()});
  const File pages = File::open(scratch / "1/pages-1.img", O_WRONLY);
  GENERATE(true, false) ? pages.write_at(4 * kMiB, bytes_of("damage")) : pages.truncate(4 * kMiB);
  CHECK(shifter.ask("check 1") == "it has ended");
  CHECK_FALSE(shifter.has_seen_a_wrong_page());
  CHECK(eventually(
      [&] { return contains(read_file(scratch / "errors"), "1/pages-1.img is damaged"); }));
}

}  // namespace
}  // namespace memimg::test
