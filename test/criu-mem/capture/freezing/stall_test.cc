// Nothing in a freeze waits without a bound.
#include <csignal>
#include <thread>

#include <memimg/checkpoint.h>
#include <memimg/core.h>

#include "images/util/pulse.h"
#include "test/support/debuggers.h"
#include "test/support/mounts.h"

namespace memimg::test {
namespace {

using namespace std::chrono_literals;

bool is_traced(int pid) { return status_field(pid, "TracerPid") != "0"; }

TEST_CASE("a target is let go when the capture stalls, and no result is left",
          "[freezing][kernels][threads]") {
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(4 * kMiB, 1);
  const CaptureOptions capture{.live = GENERATE(false, true), .timeout = 500ms};
  // As a write would that does not return until the target runs.
  const Progress stall = [&](uint64_t /*done*/, uint64_t /*total*/) {
    const Pulse::Scope unnoticed(nullptr);
    for (int i = 0; i < 200 && is_traced(puppet.pid()); ++i) std::this_thread::sleep_for(50ms);
    return true;
  };
  std::function<void()> work = [&] {
    dump(puppet.pid(), scratch / "1", {capture, {.parent = "", .attach = {}, .progress = stall}});
  };
  if (!capture.live && GENERATE(false, true)) {
    work = [&] {
      OpenOptions options;
      options.capture = capture;
      write_core(Snapshot::open(puppet.id(), options), scratch / "core",
                 {.filter = {}, .progress = stall});
    };
  }
  CHECK(contains(check_throws(ErrorCode::kBusy, work), "was let go"));
  CHECK(list_directory(scratch.path()).empty());
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("a caller may keep a process frozen for longer than the timeout", "[freezing][kernels]") {
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  OpenOptions options;
  options.capture.timeout = 300ms;
  const Snapshot snapshot = Snapshot::open(puppet.id(), options);
  std::this_thread::sleep_for(3 * options.capture.timeout);
  CHECK(state_of(puppet.pid()) == 't');
  CHECK(read_memory(snapshot, range) == pattern(kPage, 1));
}

TEST_CASE("a FUSE server is not left frozen by a core that is written to it",
          "[freezing][kernels]") {
  NEEDS("fuse");
  const MountPoint served;
  const FuseServer server(served);
  OpenOptions options;
  options.capture.timeout = 500ms;
  const Snapshot snapshot = Snapshot::open(server.id(), options);
  check_throws(ErrorCode::kIo, [&] { write_core(snapshot, served / "core"); });
  CHECK_FALSE(is_traced(server.pid()));
  CHECK(contains(check_throws(ErrorCode::kBusy, [&] { snapshot.resume(); }), "was let go"));
}

TEST_CASE("gdb does not leave frozen the FUSE server that holds its temporary files",
          "[freezing]") {
  NEEDS("fuse");
  NEEDS_AS_TRIED("fuse", status_of(built("weak-fs")));
  const Scratch backing;
  const MountPoint served;
  const Child server({built("weak-fs"), backing.path(), served.path()});
  REQUIRE(server.receive_line() == "mounted");
  const Outcome outcome =
      run({"timeout", "-sKILL", "60", "env", "TMPDIR=" + served.path(), "GDB=true", built("memimg"),
           "gdb", server.id(), "--timeout", "300ms"});
  CHECK(outcome.status == 1);  // It was not killed.
  CHECK_FALSE(is_traced(server.pid()));
  CHECK(list_directory(served.path()).empty());
}

TEST_CASE("a child whose exec waits for a filesystem does not keep its parent frozen",
          "[freezing][kernels][unsanitized]") {
  NEEDS("fuse");
  const MountPoint served;
  const FuseServer server(served);
  const Scratch scratch;
  const Child parent({"sh", "-c", R"("$0"; sleep 600)", served / "direct-program"});
  REQUIRE(server.receive_line() == "reading");
  server.stop_answering();
  const CaptureOptions capture{.tree = true, .timeout = 500ms};
  CHECK(contains(check_throws(ErrorCode::kBusy,
                              [&] {
                                dump(parent.pid(), scratch / "1", {capture, {}});
                              }),
                 "did not stop"));
  CHECK_FALSE(is_traced(parent.pid()));
  kill(server.pid(), SIGKILL);
}

// Returns the thread, which waits for a vfork child.
int get_stuck(const Puppet& puppet, bool main_thread) {
  main_thread ? puppet.order(kBlock, {kInVfork}) : puppet.order(kStartThreads, {kInVfork, 1});
  const int stuck =
      threads_of(puppet.pid()).size() == 1 || threads_of(puppet.pid())[0] != puppet.pid()
          ? threads_of(puppet.pid())[0]
          : threads_of(puppet.pid())[1];
  REQUIRE(eventually([&] { return state_of(stuck) == 'D'; }));
  return stuck;
}

TEST_CASE("a partial capture has all but the thread that does not stop, and says so",
          "[freezing][machines]") {
  const bool only_thread = GENERATE(false, true);
  const std::string mode = GENERATE("--all", "--live");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(kMiB, 1);
  const int stuck = get_stuck(puppet, only_thread);
  const std::string naming = fmt::format("thread {} (puppet)", stuck);
  CHECK(memimg_json({"dump", puppet.id(), "-D", scratch / "1", "--partial", "--timeout", "500ms",
                     mode})["partial"] == true);
  CHECK(memimg_json({"core", scratch / "1", "-o", scratch / "core"})["partial"] == true);
  CHECK(memimg_json({"import", scratch / "core", "-D", scratch / "2"})["partial"] == true);
  for (const std::string source : {"1", "core", "2"}) {
    const Snapshot snapshot = Snapshot::open(scratch / source);
    CHECK(compare(read_memory(snapshot, range), pattern(kMiB, 1)) == "same");
    CHECK(snapshot.process().threads.size() == (only_thread ? 0 : 1));
    CHECK(contains(Json(snapshot.warnings()).dump(), naming));
  }
}

TEST_CASE("report and gdb show a process that has a thread which does not stop",
          "[freezing][debuggers]") {
  NEEDS("gdb");
  const bool only_thread = GENERATE(false, true);
  Puppet puppet;
  const int stuck = get_stuck(puppet, only_thread);
  const Json threads = memimg_json({"report", puppet.id(), "--timeout", "500ms"})["threads"];
  REQUIRE(threads.size() == (only_thread ? 1 : 2));
  CHECK(threads.back()["tid"] == stuck);
  CHECK(threads.back()["stopped"] == false);
  CHECK(contains(threads.back()["frames"].dump(), "vfork"));
  const Outcome outcome = try_memimg({"gdb", puppet.id(), "--timeout", "500ms", "--", "-nx",
                                      "-batch", "-ex", "bt", "-ex", "p page_size"});
  CHECK(contains(outcome.err, fmt::format("thread {} ", stuck)));
  CHECK(contains(outcome.out, "$1 = 0"));
  if (!only_thread) CHECK((contains(threads[0].dump(), "serve") && contains(outcome.out, "serve")));
}

TEST_CASE(
    "a thread that does not stop neither keeps a crashed process alive nor costs its checkpoint",
    "[freezing][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  Child tool({built("memimg"), "watch", puppet.id(), "-D", scratch.path(), "--every", "1h",
              "--on-crash", "--json", "--timeout", "1s"});
  tool.receive_line();
  get_stuck(puppet, /*main_thread=*/false);
  syscall(SYS_tgkill, puppet.pid(), puppet.pid(), SIGTERM);
  const Json last = Json::parse(tool.receive_line());
  CHECK((last["signal"] == SIGTERM && last["partial"] == true));
  CHECK(tool.wait().status == 0);
  CHECK(eventually([&] { return state_of(puppet.pid()) == 'Z'; }));
}

TEST_CASE("watch freezes the healthy threads only once for a thread that does not stop",
          "[freezing][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  int stuck = 0;
  Words stops;
  WatchOptions options;
  options.dump.capture.timeout = 500ms;
  options.every = 0s;
  options.count = 2;
  options.on_checkpoint = [&](const StoreResult& /*result*/, int /*signal*/) {
    if (stuck == 0) stuck = get_stuck(puppet, /*main_thread=*/false);
  };
  options.on_postponed = [&](const Error& why) {
    CHECK(contains(why.what(), fmt::format("thread {} ", stuck)));
    REQUIRE(eventually([&] { return state_of(puppet.pid()) == 'S'; }));
    stops.push_back(status_field(puppet.pid(), "voluntary_ctxt_switches"));
    if (stops.size() == 3) throw Error(ErrorCode::kCancelled, "enough");
  };
  check_throws(ErrorCode::kCancelled, [&] { watch(puppet.pid(), scratch.path(), options); });
  CHECK(stops.front() == stops.back());
}

TEST_CASE("a thread that stops late is let go at once", "[freezing][kernels]") {
  Puppet puppet;
  const int stuck = get_stuck(puppet, /*main_thread=*/false);
  OpenOptions options;
  options.capture = {.timeout = 300ms, .partial = true};
  const Snapshot snapshot = Snapshot::open(puppet.id(), options);
  snapshot.resume();
  kill(std::stoi(proc_file(puppet.pid(), fmt::format("task/{}/children", stuck))), SIGKILL);
  CHECK(eventually([&] { return !is_traced(stuck); }));
}

TEST_CASE("a FUSE server is dumped with a child that maps what it serves", "[freezing][kernels]") {
  NEEDS("fuse");
  const int flags = GENERATE(MAP_PRIVATE, MAP_SHARED);
  const MountPoint served;
  const Scratch scratch;
  Puppet puppet({built("fuse-server"), served.path()});
  const int child =
      std::stoi(proc_file(puppet.pid(), fmt::format("task/{}/children", puppet.pid())));
  const std::string path = served / "data";
  const Address text(puppet.order(kScratch));
  File::open(fmt::format("/proc/{}/mem", child), O_WRONLY).write_at(text.value(), bytes_of(path));
  const Range range =
      puppet.map(kPage, flags, static_cast<int>(puppet.call(SYS_openat, AT_FDCWD, text, O_RDWR)));
  puppet.order(kTouch, {range.start.value()});
  memimg({"dump", puppet.id(), "--tree", "-D", scratch / "1", GENERATE("--no-sync", "--live")});
  CHECK(read_memory(Snapshot::open(scratch / "1"), range, child) == std::string(kPage, 'f'));
}

TEST_CASE("a process is dumped though the filesystem of its file does not answer",
          "[freezing][kernels][unsanitized]") {
  NEEDS("fuse");
  const MountPoint served;
  const FuseServer server(served);
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(kPage, MAP_PRIVATE, puppet.open(served / "data"));
  puppet.order(kTouch, {range.start.value()});
  server.stop_answering();
  CHECK(try_memimg({"dump", puppet.id(), "-D", scratch / "1", "--timeout", "500ms",
                    GENERATE("--no-sync", "--live")})
            .status == 0);
  CHECK(memimg({"read", scratch / "1", hex(range.start), "3", "--raw"}) == "fff");
  kill(server.pid(), SIGKILL);
}

}  // namespace
}  // namespace memimg::test
