// watch, as it meets signals, crashes and other programs.
#include <csignal>
#include <filesystem>

#include <memimg/host.h>

#include "test/support/recording.h"

namespace memimg::test {
namespace {

using namespace std::chrono_literals;

WatchOptions at_once(uint64_t count) {
  WatchOptions options;
  options.dump.capture.timeout = 60s;
  options.dump.store.sync = false;
  options.every = 0s;
  options.count = count;
  return options;
}

TEST_CASE("watch follows a process through exec", "[operations][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(16 * kPage, 1);
  WatchOptions options;
  options.every = 0s;
  options.count = 3;
  options.on_crash = GENERATE(false, true);
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    await_rest(puppet.pid());
    check_matches(Snapshot::open(result.directory), truth_of(puppet.pid()));
    puppet.order(kExec);
    puppet.call(SYS_mmap, range.start, range.size(), PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    puppet.fill(pages(range, 3), 5);
  };
  CHECK(watch(puppet.pid(), scratch.path(), options) == WatchEnd::kCountReached);
}

TEST_CASE("watch obeys signals, continues its chain and ends with its target",
          "[operations][machines]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(100 * kPage, 1);
  const Words command{built("memimg"), "watch", puppet.id(), "-D",        scratch / "store",
                      "--every",       "1h",    "--json",    "--timeout", "60"};
  {
    Child tool(command);
    CHECK(Json::parse(tool.receive_line())["directory"] == scratch / "store/000001");
    check_refused({"watch", puppet.id(), "-D", scratch / "store"}, "another watch");
    puppet.fill(pages(range, 7), 3);
    kill(tool.pid(), SIGUSR1);
    CHECK(Json::parse(tool.receive_line())["pages_stored"] < 5);
    kill(tool.pid(), SIGINT);
    CHECK(tool.wait().status == 0);
  }
  Child tool(command);
  CHECK(Json::parse(tool.receive_line())["pages_in_parent"] >= 100);
  const Truth truth = truth_of(puppet.pid());
  kill(puppet.pid(), SIGKILL);
  CHECK(tool.wait().status == 0);
  CHECK(list_directory(scratch / "store") == Words{"000001", "000002", "000003", "latest"});
  CHECK(read_link(scratch / "store/latest") == "000003");
  check_matches(Snapshot::open(scratch / "store/latest"), truth);
}

TEST_CASE("watch --on-crash passes on signals, and catches a fault in a new thread",
          "[operations][kernels][threads]") {
  const Scratch scratch;
  Debuggee debuggee;
  Child tool({built("memimg"), "watch", debuggee.id(), "-D", scratch.path(), "--every", "1h",
              "--on-crash", "--json", "--timeout", "60"});
  CHECK(Json::parse(tool.receive_line())["signal"] == 0);
  kill(debuggee.pid(), SIGSTOP);
  REQUIRE(eventually([&] { return std::tolower(state_of(debuggee.pid())) == 't'; }));
  kill(debuggee.pid(), SIGCONT);
  debuggee.send("t");
  CHECK(Json::parse(tool.receive_line())["signal"] == SIGSEGV);
  CHECK(tool.wait().status == 0);
  CHECK(debuggee.wait().status == 128 + SIGSEGV);
  const Snapshot snapshot = Snapshot::open(scratch / "latest");
  REQUIRE(snapshot.process().threads.size() == 4);
  CHECK(snapshot.process().threads[0].signal() == SIGSEGV);
  CHECK(snapshot.process().threads[0].tid != debuggee.pid());
}

TEST_CASE("under --on-crash, a container's first process ends as it would alone",
          "[operations][kernels]") {
  NEEDS("root", "namespaces");
  const std::string how = GENERATE("b", "B", "2", "2", "2", "s", "n", "t");
  CAPTURE(how);
  Child alone({built("trapper")});
  alone.send(how);
  const int signal = alone.wait().status;
  CHECK((signal == 0) == (how == "t"));

  const Scratch scratch;
  Child watched({built("trapper")});
  Child tool({built("memimg"), "watch", watched.receive_line(), "-D", scratch.path(), "--every",
              "1h", "--on-crash", "--json", "--timeout", "60"});
  tool.receive_line();
  watched.send(how);
  const int ending = watched.wait().status;
  // Only on x86-64 is a system call made again.
  CHECK((ending == signal ||
         (how == "s" && ending == SIGKILL && output_of({"uname", "-m"}) != "x86_64\n")));
  CHECK(tool.wait().status == 0);
  CHECK(Snapshot::open(scratch / "latest").process().threads.at(0).signal() == signal);
}

TEST_CASE("a heap that grows under watch does not gain a mapping each time",
          "[operations][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  const auto count_mappings = [&] { return occurrences(proc_file(puppet.pid(), "maps"), "\n"); };
  Address end(round_up(puppet.call(SYS_brk, 0), kPage));
  const auto grow = [&] {
    const Range more = Range::of(end, 128 * kKiB);
    puppet.call(SYS_brk, end = more.end);
    puppet.fill(more, end.value());
  };
  grow();
  const size_t before = count_mappings();
  WatchOptions options = at_once(repetitions(100));
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    const Range newest{end - 128 * kKiB, end};
    check_matches(Snapshot::open(scratch / "latest"), {{newest, puppet.memory(newest)}});
    grow();
  };
  watch(puppet.pid(), scratch.path(), options);
  CHECK(count_mappings() <= before + 4);
}

TEST_CASE("a process that is short of mappings is rid of the userfaultfd", "[operations]") {
  NEEDS("write-protection");
  const uint64_t limit = std::stoull(read_file("/proc/sys/vm/max_map_count"));
  NEEDS_AS_TRIED("usual-max_map_count", limit < 100'000);
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(limit / 2 * kPage);
  std::vector<TrackerKind> trackers;
  WatchOptions options = at_once(2);
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    trackers.push_back(*result.tracker);
    puppet.order(kStripe, {range.start.value(), range.size(), kPage});
  };
  watch(puppet.pid(), scratch.path(), options);
  CHECK(trackers[0] == TrackerKind::kUserfaultfd);
  CHECK(trackers[1] != TrackerKind::kUserfaultfd);
}

TEST_CASE("watch waits for a debugger to leave", "[operations][kernels]") {
  Recording recording;
  std::optional<Snapshot> debugger;
  int postponed = 0;
  WatchOptions options = at_once(2);
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    if (postponed > 0) return;
    recording.change();
    recording.remember("000002");
    debugger = Snapshot::open("/proc/" + recording.puppet.id());
  };
  options.on_postponed = [&](const Error& why) {
    CHECK(contains(why.what(), "already traced"));
    if (++postponed == 2) debugger.reset();
  };
  CHECK(watch(recording.puppet.pid(), recording.path(""), options) == WatchEnd::kCountReached);
  CHECK(postponed == 2);
  recording.check_exact("000002");
}

TEST_CASE("watch begins a new chain when a level is removed under it", "[operations]") {
  const std::string victim = GENERATE("000001", "000002", "000003", "000001/pages-1.img");
  const bool during_dump = GENERATE(false, true);
  CAPTURE(victim, during_dump);
  Recording recording;
  recording.puppet.fill(recording.arena, 1);
  recording.remember("000004");
  const auto remove_victim = [&] {
    if (status_of(recording.path(".000004.partial")) || !during_dump)
      std::filesystem::remove_all(recording.path(victim));
    return true;
  };
  Words warnings;
  WatchOptions options = at_once(4);
  if (during_dump)
    options.dump.store.progress = [&](uint64_t, uint64_t) { return remove_victim(); };
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    warnings = result.warnings;
    if (result.directory.ends_with("3")) remove_victim();
  };
  watch(recording.puppet.pid(), recording.path(""), options);
  recording.check_exact("000004");
  CHECK(contains(Json(warnings).dump(), "new chain"));
}

TEST_CASE("watch --keep leaves a parent outside its store as it is", "[operations]") {
  Recording recording;
  recording.take_chain(3);
  const Words before = fingerprint_files(recording.path(""));
  WatchOptions options = at_once(5);
  options.dump.store.parent = recording.path("3");
  options.keep = 2;
  watch(recording.puppet.pid(), recording.scratch / "store", options);
  CHECK(fingerprint_files(recording.path("")) == before);
  CHECK(list_directory(recording.scratch / "store") == Words{"000004", "000005", "latest"});
  recording.check_exact("3", recording.scratch / "store/latest");
}

TEST_CASE("a parent can still wait for children that exit as they are frozen",
          "[operations][kernels]") {
  const Scratch scratch;
  Child loop({"sh", "-c", R"(until [ -e "$0" ]; do /bin/true; done; echo ended)", scratch / "end"});
  WatchOptions options = at_once(repetitions(500));
  options.dump.capture.tree = true;
  uint64_t taken = 0;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    if (++taken < *options.count) return;
    write_file(scratch / "end", "");
    CHECK(eventually([&] { return state_of(loop.pid()) == 'Z'; }));
  };
  watch(loop.pid(), scratch / "store", options);
  CHECK(loop.wait().out == "ended\n");
}

TEST_CASE("watch --keep removes a chain that it has left, once nothing needs that",
          "[operations]") {
  Recording recording;
  const auto go_on = [&](uint64_t count) {
    WatchOptions options = at_once(count);
    options.keep = 2;
    watch(recording.puppet.pid(), recording.path(""), options);
    return list_directory(recording.path(""));
  };
  // The first chain has a branch, and the second a reader.
  recording.take("000001", "");
  recording.take("000002", "000001");
  recording.take("branch", "000001");
  recording.take("000003", "");
  recording.take("000004", "000003");
  recording.take("000005", "");
  std::optional<Snapshot> reader = Snapshot::open(recording.path("000004"));
  CHECK(go_on(1) == Words{"000001", "000003", "000004", "000005", "000006", "branch", "latest"});
  reader.reset();
  write_file(recording.path("000003/notes.txt"), "mine");
  CHECK(go_on(1) == Words{"000001", "000003", "000006", "000007", "branch", "latest"});
  recording.check_exact("branch");

  std::filesystem::remove(recording.path("000003/notes.txt"));
  std::filesystem::remove_all(recording.path("branch"));
  CHECK(go_on(1) == Words{"000007", "000008", "latest"});
  recording.check_exact("000005", recording.path("latest"));
}

}  // namespace
}  // namespace memimg::test
