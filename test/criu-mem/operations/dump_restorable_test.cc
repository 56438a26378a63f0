// dump --restorable, with real CRIU.
#include <csignal>

#include <memimg/restore.h>

#include "test/support/mounts.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

TEST_CASE("restorable increments hold only the changes, and both we and CRIU restore them",
          "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Survivor survivor;
  const auto take = [&](const std::string& name, const Words& more) {
    Words arguments{"dump", survivor.id(), "--restorable", "-D", scratch / name};
    arguments.insert(arguments.end(), more.begin(), more.end());
    return memimg_json(arguments);
  };
  const Json first = take("1", {"--with-files"});
  CHECK(first["frozen_ms"] > 0);
  survivor.signal(SIGUSR1);
  const Json second = take("2", {"--parent", scratch / "1"});
  CHECK(second["pages_stored"] < first["pages_stored"].get<int>() / 5);
  survivor.check_restores_from(scratch / "2");

  survivor.signal(SIGUSR1);
  take("3", {"--parent", scratch / "2", "--compress=zstd", "--share-pages"});
  CHECK_FALSE(
      contains(try_memimg({"info", scratch / "3", "--sysroot", scratch.path()}).err, "libc"));
  CHECK(verify(scratch / "3").faults.empty());
  survivor.check_criu_refuses(scratch / "3");
  memimg({"restore", scratch / "3", "--lazy"});
  survivor.check_memory();
}

TEST_CASE(
    "a restorable dump that fails, stalls or is cancelled leaves nothing, and the process runs",
    "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(16);
  check_refused({"dump", shifter.id(), "--restorable", "-D", scratch / "1", "--", "--action-script",
                 "/bin/false"},
                "action scripts failed");
  const CriuCommand criu{criu_command({})[0], {}};
  DumpOptions options;
  options.store.progress = [](uint64_t done, uint64_t /*total*/) { return done == 0; };
  check_throws(ErrorCode::kCancelled,
               [&] { dump_restorable(shifter.pid(), scratch / "1", options, criu); });

  options.capture.timeout = std::chrono::milliseconds(500);
  std::string answer_meanwhile;
  options.store.progress = [&](uint64_t done, uint64_t /*total*/) {
    if (done > 0 && answer_meanwhile.empty()) answer_meanwhile = shifter.ask("check 1");
    return true;
  };
  check_throws(ErrorCode::kIo,
               [&] { dump_restorable(shifter.pid(), scratch / "1", options, criu); });
  CHECK(answer_meanwhile == "wrong 0");
  CHECK(list_directory(scratch.path()).empty());
}

TEST_CASE("CRIU lets the process go when a script of its own hangs", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(4);
  write_script(scratch / "script", R"([ "$CRTOOLS_SCRIPT_ACTION" != post-dump ] ||
                                      { echo $$ > "$0.pid"; exec sleep 20; })");
  check_refused({"dump", shifter.id(), "--restorable", "-D", scratch / "1", "--timeout", "500ms",
                 "--", "--action-script", scratch / "script"},
                "was let go");
  CHECK(kill(std::stoi(read_file(scratch / "script.pid")), SIGKILL) == 0);
  CHECK(shifter.ask("check 1") == "wrong 0");
  CHECK_FALSE(status_of(scratch / "1"));
}

TEST_CASE("a restorable dump does not wait for the disk of $TMPDIR", "[operations][kernels]") {
  NEEDS("restoring", "fuse");
  const Scratch scratch;
  const Shifter shifter(4);
  const MountPoint served;
  const FuseServer server(served);
  server.stop_answering();
  output_of({"timeout", "-sKILL", "60", "env", "TMPDIR=" + served.path(), built("memimg"), "dump",
             shifter.id(), "--restorable", "-D", scratch / "1"});
  CHECK(verify(scratch / "1").faults.empty());
}

TEST_CASE("a process that is still owed pages is not dumped", "[operations][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Shifter shifter(4);
  shifter.criu("dump", scratch / "1");
  shifter.end();
  memimg({"restore", scratch / "1", "--working-set", scratch / "hot", "--record", "1h"});
  check_refused({"dump", shifter.id(), "--restorable", "-D", scratch / "2", "--timeout", "50ms"},
                "as in a lazy restore");
}

TEST_CASE("a CRIU that is absent or does nothing is named", "[operations]") {
  const Scratch scratch;
  const Puppet puppet;
  const auto with = [&](const std::string& program) {
    return Words{"dump", puppet.id(), "--restorable", "-D", scratch / "1", "--criu", program};
  };
  check_refused(with("no-such-criu"), "name it with --criu");
  check_refused(with("false"), "false dump failed");
  check_refused(with("true"), "true sent us no dump");
  CHECK(list_directory(scratch.path()).empty());
}

}  // namespace
}  // namespace memimg::test
