// restore and lazy-pages, with real CRIU. The restored processes check their own memory.
#include <unistd.h>

#include <csignal>

#include <memimg/checkpoint.h>

#include "criu-mem/capture/kernel/procfs.h"
#include "test/support/puppet.h"
#include "test/support/restorable.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

uint64_t resident_pages(int pid) {
  return std::stoull(status_field(pid, "RssAnon")) * kKiB / kPage;
}

TEST_CASE("a source that cannot be restored is refused with the reason", "[operations]") {
  const Specimen specimen;
  const Puppet puppet;
  dump(puppet.pid(), specimen / "ours");
  memimg({"core", specimen / "ours", "-o", specimen / "core"});
  memimg({"import", specimen.newest(), "-D", specimen / "slim", "--slim"});
  check_refused({"restore", specimen / "ours"}, "CRIU did not take it");
  check_refused({"restore", specimen / "slim", "--lazy"}, "take it with `dump --restorable`");
  check_refused({"restore", specimen / "core"}, "it is a core");
  check_refused({"restore", puppet.id()}, "it is a running process");
  check_refused({"lazy-pages", specimen.level(2), "-D", specimen / "out"}, "it is a pre-dump");
  check_refused({"lazy-pages", specimen.newest(), "-D", specimen.level(2)}, "has images already");
  check_refused({"restore", specimen.newest(), "--working-set", specimen / "core", "--record", "1"},
                "is not a working set");

  memimg({"flatten", specimen.newest(), "-D", specimen / "old"});
  memimg({"import", specimen.level(1), "-D", specimen / "new", "--parent", specimen / "old"});
  memimg({"dedup", specimen / "new"});
  check_refused({"restore", specimen / "old"}, "dedup gave its space back");
}

TEST_CASE("any chain or archive is restored, in each way", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Survivor survivor;
  survivor.criu("dump", scratch / "1", {"--leave-running"});
  survivor.signal(SIGUSR1);
  survivor.criu("dump", scratch / "full");
  memimg({"import", scratch / "full", "-D", scratch / "2", "--parent", scratch / "1",
          "--compress=zstd", "--share-pages", "--with-files"});
  shell(R"(cd "$1"; rm -r full; tar czf chain.tgz 1 2)", {scratch.path()});
  for (const Words& how :
       {Words{"restore", scratch / "2"}, Words{"restore", scratch / "chain.tgz", "--lazy"}}) {
    survivor.end();
    CHECK(memimg_json(how)["pid"] == survivor.pid());
    survivor.check_memory();
  }

  survivor.end();
  Child daemon({built("memimg"), "lazy-pages", scratch / "2", "-D", scratch / "served", "--json"});
  REQUIRE(eventually([&] { return status_of(scratch / "served/lazy-pages.socket").has_value(); }));
  CHECK(contains(survivor.check_criu_refuses(scratch / "served"), "outside of VMA"));
  output_of(criu_command({"restore", "-d", "--lazy-pages", "-D", scratch / "served"}));
  survivor.check_memory();
  CHECK(Json::parse(daemon.wait().out)["pages_lazy"] > 300);
}

TEST_CASE("a restore that is not lazy has every page before it runs, or does not run",
          "[operations][machines]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(20);
  shifter.criu("dump", scratch / "full");
  memimg({"import", scratch / "full", "-D", scratch / "1", "--no-sync"});
  for (const std::string lacking : {"", "userfaultfd"}) {
    const Disabled disabled(lacking);
    shifter.end();
    memimg({"restore", scratch / "1", "--", "--leave-stopped"});
    CHECK(resident_pages(shifter.pid()) >= 20 * kMiB / kPage);
    kill(shifter.pid(), SIGCONT);
    CHECK(shifter.ask("check 1") == "wrong 0");
  }
  shifter.end();
  shifter.order("check 1");
  File::open(scratch / "1/pages-1.img", O_WRONLY).write_at(10 * kMiB, bytes_of("damage"));
  check_refused({"restore", scratch / "1"}, "does not match its hash");
  CHECK(shifter.await_answer() == "it has ended");
}

TEST_CASE("CRIU's own options do not break a restore, or pass for one", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Scratch work;
  const Shifter shifter(8);
  shifter.criu("dump", scratch / "1");
  write_file(scratch / "config", "work-dir " + work.path() + "\n");
  for (Words how :
       {Words{"--", "--config", scratch / "config"}, Words{"--lazy", "--", "-W", work.path()},
        Words{"--", "--work-dir=" + work.path(), "--pidfile", scratch / "pid"}}) {
    shifter.end();
    how.insert(how.begin(), {"restore", scratch / "1"});
    CHECK(contains(memimg(how), "process " + shifter.id()));
    CHECK(shifter.ask("check 1") == "wrong 0");
  }
  shifter.end();
  check_refused({"restore", scratch / "1", "--lazy", "--", "--config", scratch / "config"},
                "a work directory must be among");
  for (const std::string lacking : {"", "userfaultfd"}) {
    const Disabled disabled(lacking);
    check_refused({"restore", scratch / "1", "--", "--help"}, "restored nothing");
  }
}

TEST_CASE("a CRIU that is killed leaves no half-restored process", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Survivor survivor;
  survivor.criu("dump", scratch / "1");
  survivor.end();
  for (const std::string action : {"post-restore", "pre-resume"}) {
    write_script(scratch / "script",
                 "#!/bin/sh\n[ $CRTOOLS_SCRIPT_ACTION != " + action + " ] || kill -9 $PPID\n");
    for (Words how : {Words{}, Words{"--lazy"}}) {
      how.insert(how.begin(), {"restore", scratch / "1"});
      how.insert(how.end(), {"--", "--action-script", scratch / "script"});
      CHECK(try_memimg(how).status == 1);
      CHECK_FALSE(survivor.is_running());
    }
  }
}

TEST_CASE("a restore whose pid is taken says how to free it", "[operations][machines]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(1);
  shifter.criu("dump", scratch / "1", {"--leave-running"});
  check_refused({"restore", scratch / "1", "--lazy"},
                shifter.id() + ", which is in use; end that process");
  CHECK(shifter.ask("check 1") == "wrong 0");
  REQUIRE(kill(shifter.pid(), SIGKILL) == 0);
  check_refused({"restore", scratch / "1"}, fmt::format("its parent, {}, must reap it", getpid()));
  shifter.end();
}

TEST_CASE("a damaged shared object stops a restore before CRIU starts", "[operations]") {
  const Specimen specimen;
  memimg({"flatten", specimen.newest(), "-D", specimen / "1"});
  // The processes' own sets come first.
  File::open(specimen / "1/pages-3.img", O_WRONLY).write_at(0, bytes_of("damage"));
  check_refused({"restore", specimen / "1", "--criu", "false"}, "does not match its hash");
  check_refused({"lazy-pages", specimen / "1", "-D", specimen / "out"}, "does not match its hash");
  CHECK_FALSE(status_of(specimen / "out"));
}

TEST_CASE("the pages that the kernel would not wait for are never lazy", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Detached locker("locker", {});
  REQUIRE(eventually([&] { return status_of(locker / "ready").has_value(); }));
  const std::string command_line = proc_file(locker.pid(), "cmdline");
  const std::string environment = proc_file(locker.pid(), "environ");
  locker.criu("dump", scratch / "1");
  locker.end();
  memimg({"restore", scratch / "1", "--working-set", scratch / "hot", "--record", "1h"});
  CHECK(proc_file(locker.pid(), "cmdline") == command_line);
  CHECK(proc_file(locker.pid(), "environ") == environment);
  write_file(locker / "go", "");
  REQUIRE(eventually([&] { return !locker.is_running(); }));
  CHECK(status_of(locker / "right"));
}

TEST_CASE("a recorded working set is in place before the process runs, and any other is harmless",
          "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(16);
  const std::string hot = scratch / "hot";
  shifter.criu("dump", scratch / "1");
  shifter.end();
  const Json recording =
      memimg_json({"restore", scratch / "1", "--working-set", hot, "--record", "1h"});
  // CRIU loads a small set itself.
  const int stride = GENERATE(16, 2);
  CHECK(shifter.ask(fmt::format("check {}", stride)) == "wrong 0");
  check_throws(ErrorCode::kBusy, [&] { prune(scratch / "1", {}); });
  REQUIRE(kill(recording["daemon_pid"], SIGTERM) == 0);
  REQUIRE(eventually([&] { return status_of(hot).has_value(); }));
  CHECK(shifter.ask("check 1") == "wrong 0");

  shifter.end();
  write_script(scratch / "script", R"(#!/bin/sh
[ "$CRTOOLS_SCRIPT_ACTION" != pre-resume ] || cat /proc/$CRTOOLS_INIT_PID/smaps_rollup >"$0.out"
)");
  const Json result = Json::parse(memimg({"restore", scratch / "1", "--working-set", hot, "--json",
                                          "--", "--action-script", scratch / "script"}));
  const int64_t more = result["pages_before"].get<int64_t>() - recording["pages_before"].get<int>();
  const auto used = static_cast<int64_t>(16 * kMiB / kPage / stride);
  CHECK((more >= used && more < used + 60));
  const uint64_t resident =
      ProcFields(read_file(scratch / "script.out")).number("Anonymous") * kKiB;
  CHECK((resident >= used * kPage && resident < used * kPage + kMiB));
  CHECK(shifter.ask("check 1") == "wrong 0");

  shifter.end();
  const Address odd = Snapshot::open(scratch / "1").process().mappings.back().range.start - 5;
  write_file(hot, fmt::format("memimg working set 1\n1 0x0 0x1\n{0} 0x9 0x3\n{0} {1} {2}\n",
                              shifter.pid(), odd - 0x7654321, Range::everything().end));
  memimg({"restore", scratch / "1", "--working-set", hot});
  CHECK(shifter.ask("check 1") == "wrong 0");
}

}  // namespace
}  // namespace memimg::test
