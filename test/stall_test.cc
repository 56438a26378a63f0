// Nothing in a freeze waits without a bound.
#include <csignal>
#include <thread>

#include <memimg/checkpoint.h>
#include <memimg/core.h>

#include "images/util/pulse.h"
#include "test/support/mounts.h"

namespace memimg::test {
namespace {

using namespace std::chrono_literals;

bool is_traced(int pid) { return status_field(pid, "TracerPid") != "0"; }

TEST_CASE("a target is let go when the capture stalls, and no result is left",
          "[capture][threads]") {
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

TEST_CASE("a caller may keep a process frozen for longer than the timeout", "[capture]") {
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  OpenOptions options;
  options.capture.timeout = 300ms;
  const Snapshot snapshot = Snapshot::open(puppet.id(), options);
  std::this_thread::sleep_for(3 * options.capture.timeout);
  CHECK(state_of(puppet.pid()) == 't');
  CHECK(read_memory(snapshot, range) == pattern(kPage, 1));
}

TEST_CASE("a FUSE server is not left frozen by a core that is written to it", "[capture]") {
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

TEST_CASE("a child whose exec waits for a filesystem does not keep its parent frozen",
          "[capture][unsanitized]") {
  NEEDS("fuse");
  const MountPoint served;
  const FuseServer server(served);
  const Scratch scratch;
  const Child parent({"sh", "-c", R"("$0"; sleep 600)", served / "direct-program"});
  REQUIRE(server.receive_line() == "reading");
  kill(server.pid(), SIGSTOP);
  REQUIRE(eventually([&] { return state_of(server.pid()) == 'T'; }));
  const CaptureOptions capture{.tree = true, .timeout = 500ms};
  CHECK(contains(check_throws(ErrorCode::kBusy,
                              [&] {
                                dump(parent.pid(), scratch / "1", {capture, {}});
                              }),
                 "did not stop"));
  CHECK_FALSE(is_traced(parent.pid()));
  kill(server.pid(), SIGKILL);
}

}  // namespace
}  // namespace memimg::test
