// What a process, and others, can tell of its being parked and traced by a lazy restore.
#include <sys/resource.h>
#include <sys/wait.h>

#include <csignal>

#include "criu-mem/capture/kernel/procfs.h"
#include "images/util/range_set.h"
#include "test/support/crashes.h"
#include "test/support/puppet.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// test/targets/bystander.c, dumped and ended.
class Bystander : public Obedient {
 public:
  explicit Bystander(const std::string& role = "") : Obedient("bystander", {role}) {
    REQUIRE(eventually([&] { return describe_masks() == "0000000000000200 0000000000000800 "; }));
    mapped_before = mapped();
    criu("dump", source);
    end();
  }

  // Returns once the process runs with nearly all of its pages owed, or is stopped.
  void restore(const Words& for_criu = {}) {
    Words arguments = recording_restore(source);
    arguments.insert(arguments.end(), {"--json", "--"});
    arguments.insert(arguments.end(), for_criu.begin(), for_criu.end());
    const Json result = Json::parse(memimg(arguments));
    follow(result["pid"]);
    daemon_ = result["daemon_pid"];
    REQUIRE(eventually([&] { return describe_masks() == "0000000000000200 0000000000000800 "; }));
    REQUIRE(status_field(pid(), "TracerPid") != "0");
  }

  // Ends the recording, and waits for the daemon.
  void finish_restore() const {
    REQUIRE(kill(daemon_, SIGTERM) == 0);
    REQUIRE(waitpid(daemon_, nullptr, 0) == daemon_);
  }

  RangeSet mapped() const {
    RangeSet addresses;
    for (const Area& area : read_maps(pid())) addresses.add(area.range);
    return addresses;
  }

  const std::string source = home_ / "1";
  RangeSet mapped_before;

 private:
  std::string describe_masks() const {
    std::string masks;
    for (const int tid : threads_of(pid())) masks += status_field(tid, "SigBlk") + " ";
    return masks;
  }

  int daemon_ = 0;
};

TEST_CASE("parking and tracing leave nothing behind in a process", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander(GENERATE("", "init"));
  bystander.restore();
  CHECK(bystander.mapped() == bystander.mapped_before);
  bystander.finish_restore();
  for (const int tid : threads_of(bystander.pid())) CHECK(status_field(tid, "TracerPid") == "0");
  CHECK_FALSE(contains(proc_file(bystander.pid(), "smaps"), " um"));
  CHECK(bystander.ask("check") == "wrong 0");
}

TEST_CASE("a process that is restored stopped stays so until it is continued", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander(GENERATE("", "init"));
  bystander.order("check");
  bystander.restore({"--leave-stopped"});
  if (GENERATE(false, true)) {
    bystander.finish_restore();
    CHECK(eventually([&] { return state_of(bystander.pid()) == 'T'; }));
    CHECK(status_of(bystander / "order"));
  }
  REQUIRE(kill(bystander.pid(), SIGCONT) == 0);
  CHECK(bystander.await_answer() == "wrong 0");
}

#ifdef __x86_64__
TEST_CASE("a signal that a traced process ignores does not end its sleep", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander;
  bystander.restore();
  await_rest(threads_of(bystander.pid()).back());
  CHECK(bystander.ask("sleep") == "woke 0");
}
#endif

TEST_CASE("a fault or a trap kills a process that is being restored", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander(GENERATE("", "init"));
  const bool traps = GENERATE(false, true);
  bystander.restore();
  bystander.order(traps ? "trap" : "crash");
  int status = 0;
  REQUIRE(eventually([&] { return waitpid(bystander.pid(), &status, WNOHANG) > 0; }));
  CHECK(WTERMSIG(status) == (traps ? SIGTRAP : SIGSEGV));
}

TEST_CASE("the kernel's core of a process that is being restored has every page",
          "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  NEEDS_AS_TRIED("kernel-cores", kernel_writes_cores_here());
  Bystander bystander;
  bystander.restore();
  const rlimit unlimited{RLIM_INFINITY, RLIM_INFINITY};
  REQUIRE(prlimit(bystander.pid(), RLIMIT_CORE, &unlimited, nullptr) == 0);
  REQUIRE(bystander.ask(GENERATE("crash", "munmap")) == "it has ended");
  const std::string plain = bystander / "core";
  const std::string core = read_file(status_of(plain) ? plain : plain + "." + bystander.id());
  CHECK(contains(core, pattern(4 * kMiB, 2)));
}

TEST_CASE("a daemon that gives up ends a pid namespace whose threads it traces",
          "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander("init");
  const std::string pages_file = bystander.source + "/pages-1.img";
  const std::string pages = read_file(pages_file);
  // Which thread is the last to exit is a race.
  for (int round = 0; round < 1 + repetitions(10); ++round) {
    write_file(pages_file, pages);
    bystander.restore();
    File::open(pages_file, O_WRONLY).truncate(kMiB);
    CHECK(bystander.ask("check") == "it has ended");
  }
}

TEST_CASE("the kernel can write a futex word in a page that is owed", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander;
  bystander.restore();
  CHECK(bystander.ask("futex") == "error 0");
  CHECK(bystander.ask("check") == "wrong 0");
}

TEST_CASE("a mapping that is split before it has a page becomes one again", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander;
  bystander.restore();
  CHECK(bystander.ask("split") == "error 0");
}

TEST_CASE("a new program starts untraced", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  Bystander bystander(GENERATE("", "init"));
  bystander.restore();
  CHECK(bystander.ask("exec") == "tracer 0");
}

TEST_CASE("nothing dumps a process that lacks pages", "[lazy][kernels]") {
  NEEDS("restoring", "seccomp-filters");
  const Scratch scratch;
  Bystander bystander;
  bystander.restore();
  CHECK(run(criu_command({"dump", "-t", bystander.id(), "-D", scratch.path()})).status != 0);
  check_refused({"dump", bystander.id(), "-D", scratch / "1", "--timeout", "50ms"},
                "is still being restored lazily");
  Child patient({built("memimg"), "dump", bystander.id(), "-D", scratch / "2", "--timeout", "1m"});
  bystander.finish_restore();
  CHECK(patient.wait().status == 0);
  CHECK(bystander.ask("check") == "wrong 0");
}

}  // namespace
}  // namespace memimg::test
