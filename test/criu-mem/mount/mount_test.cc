#include <csignal>

#include <memimg/mount.h>

#include "test/support/debuggers.h"
#include "test/support/mounted.h"
#include "test/support/recording.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// Changes the stored page that has these bytes.
void spoil_stored(const std::string& checkpoint, const std::string& bytes) {
  const std::string path = checkpoint + "/pages-1.img";
  const size_t offset = read_file(path).find(bytes);
  REQUIRE(offset != std::string::npos);
  File::open(path, O_WRONLY).write_at(offset, bytes_of("damage"));
}

TEST_CASE("a mount has the bytes that core and flatten write", "[mount][threads]") {
  NEEDS("fuse");
  Recording recording;
  recording.take_chain(3, storing(GENERATE(Compression::kNone, Compression::kZstd)));
  const Scratch point;
  const Scratch& scratch = recording.scratch;
  memimg({"core", recording.path("3"), "-o", scratch / "core"});
  memimg({"flatten", recording.path("3"), "-D", scratch / "flat"});

  MountOptions options;
  options.progress = [](uint64_t /*done*/, uint64_t /*total*/) { return false; };
  bool looked = false;
  options.on_mounted = [&](const std::optional<std::string>& program) {
    const std::string id = recording.puppet.id();
    CHECK(list_directory(point.path()) == Words{"core", "core." + id, "images", "sysroot"});
    CHECK(compare(CoreFile(point / "core").read(recording.arena), recording.expected["3"]) ==
          "same");
    CHECK(compare(read_file(point / "core"), read_file(scratch / "core")) == "same");
    CHECK(compare(read_file(point / ("core." + id)), read_file(scratch / "core")) == "same");
    CHECK(program == point / "sysroot" + built("puppet"));
    CHECK(compare(read_file(program.value()), read_file(built("puppet"))) == "same");
    recording.check_exact("3", point / "images");
    CHECK_FALSE(File::try_open(point / "core", O_WRONLY).is_open());
    CHECK_FALSE(status_of(point / "images/parent"));
    looked = true;
  };
  serve_mount(recording.path("3"), point.path(), options);
  CHECK(looked);
  CHECK_FALSE(has_mounts(point.path()));
}

TEST_CASE("mount returns once the files are there, and umount ends it", "[mount]") {
  NEEDS("fuse");
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map_filled(4 * kPage, 5);
  const int child = puppet.fork_filling(arena, 6);
  const Json mounted = memimg_json({"mount", puppet.id(), scratch / "new", "--tree"});
  // The process was copied, and runs.
  puppet.fill(arena, 7);
  CHECK(CoreFile(scratch / "new/core").read(arena) == pattern(arena.size(), 5));
  CHECK(CoreFile(scratch / fmt::format("new/core.{}", child)).read(arena) ==
        pattern(arena.size(), 6));
  if (is_root()) {
    REQUIRE(chmod(scratch.path().c_str(), 0755) == 0);
    const Outcome stranger =
        run({"setpriv", "--reuid=65534", "--inh-caps=+dac_override", "--ambient-caps=+dac_override",
             "head", "-c1", scratch / "new/core"});
    CHECK(contains(stranger.err, "Permission denied"));
  }
  GENERATE(true, false) ? void(output_of({"fusermount3", "-u", scratch / "new"}))
                        : void(kill(mounted["daemon_pid"], SIGTERM));
  CHECK(eventually([&] { return !has_mounts(scratch.path()) && !status_of(scratch / "new"); }));
}

TEST_CASE("a mount goes when its server is killed", "[mount]") {
  NEEDS("fuse");
  const Puppet puppet;
  const Mounted mount({puppet.id()});
  const File in_use = File::open(mount / "core");
  kill(-mount.pid(), SIGKILL);
  CHECK(eventually([&] { return !has_mounts(mount.path()); }));
}

TEST_CASE("a mount that ends leaves a later one at its place alone", "[mount]") {
  NEEDS("fuse");
  const Puppet puppet;
  const Mounted first({puppet.id()});
  const File in_use = File::open(first / "core");
  output_of({"fusermount3", "-uz", first.path()});
  memimg({"mount", puppet.id(), first.path()});
  kill(first.pid(), SIGTERM);
  REQUIRE(eventually([&] { return state_of(first.pid()) == 'Z'; }));
  CHECK(status_of(first / "core"));
}

TEST_CASE("a damaged page of a mount is EIO and a message, and its neighbours are right",
          "[mount]") {
  NEEDS("fuse");
  Recording recording;
  recording.take_chain(1);
  recording.puppet.fill(recording.arena, 99);
  recording.take("2", "1");
  const std::string& expected = recording.expected["2"];
  spoil_stored(recording.path("2"), expected.substr(20 * kPage, kPage));

  Mounted mount({recording.path("2")});
  {
    const CoreFile core(mount / "core");
    const GElf_Phdr& load = *core.load_at(recording.arena.start);
    const File file = File::open(mount / "core");
    std::string page(kPage, '\0');
    for (uint64_t i = 0; i < expected.size() / kPage; ++i) {
      CAPTURE(i);
      const ssize_t size = pread(file.descriptor(), page.data(), kPage,
                                 static_cast<off_t>(load.p_offset + i * kPage));
      const int error = errno;
      CHECK((i == 20 ? size == -1 && error == EIO : page == expected.substr(i * kPage, kPage)));
    }
  }
  CHECK(contains(run({"cp", mount / "images/pages-1.img", "/dev/null"}).err, "Input/output error"));
  const Outcome server = mount.unmount();
  CHECK(server.status == 0);
  CHECK(occurrences(server.err, "does not match its hash") == 1);
}

TEST_CASE("a mounted store shows each level as it comes and goes", "[mount]") {
  NEEDS("fuse");
  Recording recording;
  recording.take_chain(3);
  const std::string store = directory_of(recording.path("1"));
  REQUIRE(symlink("3", recording.path("latest").c_str()) == 0);
  const Mounted mount({store});
  const auto check_levels = [&](const Words& names) {
    CHECK(list_directory(mount.path()) == names);
    for (const std::string& name : std::span(names).first(names.size() - 1)) {
      CAPTURE(name);
      CHECK(compare(CoreFile(mount / name + "/core").read(recording.arena),
                    recording.expected[name]) == "same");
    }
  };
  check_levels({"1", "2", "3", "latest"});
  CHECK(read_link(mount / "latest") == "3");
  recording.take("4", "3");
  // It waits for the mount to close the level that was read last.
  memimg({"prune", recording.path("4"), "--keep", "2"});
  check_levels({"3", "4", "latest"});

  const CoreFile held_open(mount / "4/core");
  const std::string replaced = recording.expected["4"];
  output_of({"mv", recording.path("4"), recording.scratch / "away"});
  recording.take("4", "3");
  check_levels({"3", "4", "latest"});
  CHECK(compare(held_open.read(recording.arena), replaced) == "same");

  check_refused({"mount", store, store + "/inside"}, "mount it elsewhere");
  check_refused({"mount", recording.path("4"), store}, "is not empty");
}

TEST_CASE("a mount does not lead to a file that was replaced after it was checked", "[mount]") {
  NEEDS("fuse");
  const Scratch scratch;
  output_of({"cp", built("libplugin.so"), scratch / "plugin.so"});
  const Debuggee debuggee(built("debuggee"), scratch / "plugin.so");
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  const Mounted mount({scratch / "1"});
  const std::string served = mount / "sysroot" + scratch / "plugin.so";
  const std::string original = read_file(built("libplugin.so"));
  CHECK(compare(read_file(served), original) == "same");
  shell(R"(rm "$1"; echo upgraded > "$1")", {scratch / "plugin.so"});
  const Outcome now = run({"cat", served});
  CHECK((now.status == 0 ? now.out == original : contains(now.err, "Input/output error")));
}

TEST_CASE("lldb, elfutils and drgn read a mount", "[mount][debuggers]") {
  NEEDS("fuse", "lldb", "eu-stack", "drgn");
  const Scratch scratch;
  output_of({"cp", built("debuggee"), scratch / "debuggee"});
  {
    const Debuggee debuggee(scratch / "debuggee");
    memimg({"dump", debuggee.id(), "-D", scratch / "1", "--with-files"});
  }
  const Mounted mount({scratch / "1"});
  const std::string program = mount / "sysroot" + scratch / "debuggee";
  write_file(scratch / "stacks.py", "for t in prog.threads(): print(t.stack_trace())");
  for (const Words& command : std::vector<Words>{
           {"lldb", "-b", "-c", mount / "core", program, "-o", "bt all"},
           {"eu-stack", "--core", mount / "core", "-e", program},
           {"drgn", "-q", "-c", mount / "core", "-s", program, scratch / "stacks.py"}}) {
    const Outcome outcome = run(command);
    INFO(command[0] << outcome.out << outcome.err);
    for (const std::string function : {"main", "worker_one", "worker_two"})
      CHECK(contains(outcome.out, function));
  }
}

TEST_CASE("CRIU restores from a mount", "[mount]") {
  NEEDS("fuse", "restoring");
  const Scratch scratch;
  const Survivor survivor;
  memimg({"dump", survivor.id(), "--restorable", "-D", scratch / "1"});
  memimg({"dump", survivor.id(), "--restorable", "-D", scratch / "2", "--parent", scratch / "1",
          "--compress=zstd"});
  const Mounted mount({scratch / "2"});
  survivor.end();
  output_of(criu_command({"restore", "-d", "-D", mount / "images", "-W", scratch.path()}));
  survivor.check_memory();
}

// `memimg gdb` with a $TMPDIR of its own.
Words debugging(const Scratch& scratch, const Words& commands, Words launcher = {}) {
  launcher.insert(launcher.end(), {"env", "TMPDIR=" + scratch / "tmp", built("memimg"), "gdb",
                                   scratch / "1", "--", "-nx", "-batch"});
  for (const std::string& each : commands) launcher.insert(launcher.end(), {"-ex", each});
  mkdir((scratch / "tmp").c_str(), 0700);
  return launcher;
}

TEST_CASE("gdb leaves no mount behind, however it ends", "[mount][debuggers]") {
  NEEDS("fuse", "gdb");
  const Scratch scratch;
  const Debuggee debuggee;
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  Child session(debugging(scratch, {"shell echo gdb is $PPID; read line"}));
  Words found;
  while (found.empty()) found = matches(session.receive_line(), R"(gdb is (\d+))");
  const int debugger = std::stoi(found[0]);
  CHECK(has_mounts(scratch / "tmp"));

  SECTION("it quits") { session.send("\n"); }
  SECTION("gdb is killed") { kill(debugger, SIGKILL); }
  SECTION("memimg is killed") { kill(session.pid(), SIGKILL); }
  SECTION("both are killed") { kill(-session.pid(), SIGKILL); }
  SECTION("the job is suspended") {
    kill(-session.pid(), SIGSTOP);
    shell(R"(timeout -s KILL 60 cat "$1"/*/files/core > /dev/null)", {scratch / "tmp"});
    kill(-session.pid(), SIGCONT);
    session.send("\n");
  }
  SECTION("the terminal hangs up") { kill(-session.pid(), SIGHUP); }
  SECTION("memimg is asked to end") {
    kill(session.pid(), SIGTERM);
    session.send("\n");
  }
  CHECK(eventually(
      [&] { return !has_mounts(scratch / "tmp") && list_directory(scratch / "tmp").empty(); }));
  CHECK(eventually([&] { return !read_link(fmt::format("/proc/{}/exe", debugger)); }));
}

TEST_CASE("a chain can be pruned under gdb, which still reads all of it", "[mount][debuggers]") {
  NEEDS("fuse", "gdb");
  Recording recording;
  recording.take_chain(4);
  const std::string said =
      memimg_gdb(recording.path("2"),
                 {fmt::format("shell {} dedup {}", built("memimg"), recording.path("4")),
                  fmt::format("shell {} prune {} --keep 1", built("memimg"), recording.path("4")),
                  fmt::format("dump binary memory {} {} {}", recording.scratch / "seen",
                              recording.arena.start, recording.arena.end)});
  INFO(said);
  CHECK(contains(said, "another command is using"));
  CHECK(list_directory(recording.path("")) == Words{"4"});
  CHECK(compare(read_file(recording.scratch / "seen"), recording.expected["2"]) == "same");
}

TEST_CASE("gdb exports where there is no FUSE", "[mount][debuggers]") {
  NEEDS("root", "namespaces", "gdb");
  const Scratch scratch;
  const Debuggee debuggee;
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  // The first has no device, and the second may not mount.
  const Words launcher =
      GENERATE(Words{"unshare", "-m", "sh", "-c",
                     R"([ ! -e /dev/fuse ] || mount --bind /dev/null /dev/fuse; exec "$@")", "sh"},
               Words{"setpriv", "--bounding-set=-sys_admin"});
  const Outcome outcome =
      run(debugging(scratch, {"bt", "shell stat -fc 'type %T' $TMPDIR/*/files/core"}, launcher));
  INFO(outcome.out << outcome.err);
  CHECK(contains(outcome.out, "main"));
  CHECK(contains(outcome.out, "type "));
  CHECK_FALSE(contains(outcome.out + outcome.err, "fuse"));
  CHECK(list_directory(scratch / "tmp").empty());
}

TEST_CASE("gdb does not show a file's bytes for a damaged page", "[mount][debuggers]") {
  NEEDS("fuse", "gdb");
  const Scratch scratch;
  const Debuggee debuggee;
  memimg({"dump", debuggee.id(), "-D", scratch / "1"});
  const std::string where = memimg_gdb(scratch / "1", {"p &generation"});
  const Address variable(std::stoull(matches(where, R"(\(int \*\) (0x\w+))").at(0), nullptr, 16));
  spoil_stored(
      scratch / "1",
      memory_of(debuggee.pid(), Range::of(Address(round_down(variable.value(), kPage)), kPage)));
  CHECK(contains(memimg_gdb(scratch / "1", {"p generation"}), "Cannot access memory"));
}

}  // namespace
}  // namespace memimg::test
