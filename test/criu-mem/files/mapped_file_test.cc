// Memory that a source leaves to a file is the process's, or else it is missing.
#include <sched.h>

#include "test/support/debuggers.h"
#include "test/support/mounts.h"
#include "test/support/tracking.h"

namespace memimg::test {
namespace {

Range map_file(Puppet& puppet, const std::string& path, uint64_t size, int flags) {
  write_file(path, pattern(size, 1));
  return puppet.map(size, flags, puppet.open(path));
}

void check_is_missing(const std::string& source, Range range) {
  CAPTURE(source);
  check_refused({"read", source, hex(range.start), "1"}, "missing");
  if (can_test({"gdb"}))
    CHECK(contains(memimg_gdb(source, {"x/xb " + hex(range.start)}), "Cannot access memory"));
}

TEST_CASE("a data file that changes later is missing, by whatever way the source came", "[files]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = map_file(puppet, scratch / "data", kPage, MAP_PRIVATE);
  memimg({"dump", puppet.id(), "-D", scratch / "dump"});
  memimg({"core", puppet.id(), "-o", scratch / "core.zst"});
  memimg({"import", scratch / "core.zst", "-D", scratch / "imported"});
  Words sources{"dump", "core.zst", "imported"};
  if (can_test({"gcore"})) {
    shell(R"(gcore -o "$1" $2; gzip < "$1.$2" > "$1.gz")", {scratch / "gcore", puppet.id()});
    memimg({"import", scratch / "gcore.gz", "-D", scratch / "from-gcore"});
    sources.insert(sources.end(), {"gcore.gz", "from-gcore"});
  }
  for (const std::string& name : sources)
    CHECK(read_memory(Snapshot::open(scratch / name), range) == pattern(kPage, 1));

  // A file's time moves in ticks of the kernel's clock.
  shell("sleep 0.05");
  File::open(scratch / "data", O_WRONLY).write_at(0, bytes_of("changed"));
  memimg({"core", scratch / "dump", "-o", scratch / sources.emplace_back("late-core")});
  for (const std::string& name : sources) check_is_missing(scratch / name, range);
}

TEST_CASE("written pages that a core leaves out are not taken from the file", "[files]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = map_file(puppet, scratch / "data", 2 * kPage, MAP_PRIVATE);
  puppet.fill(pages(range, 1), 3);
  memimg({"core", puppet.id(), "-o", scratch / "filtered", "--filter", "0x2"});
  check_refused({"read", scratch / "filtered", hex(pages(range, 1).start), "1"}, "filtered");
  CHECK(read_memory(Snapshot::open(scratch / "filtered"), pages(range, 0)) == pattern(kPage, 1));
  puppet.advise(range, MADV_DONTDUMP);
  memimg({"core", puppet.id(), "-o", scratch / "marked"});
  check_is_missing(scratch / "marked", pages(range, 1));
}

TEST_CASE("a file that is written through its mapping is stored, or is missing",
          "[files][kernels]") {
  const ScratchDirectory on_disk(directory_of(built("memimg")));
  const Scratch scratch;
  Puppet puppet;
  const Range small = map_file(puppet, on_disk.path() + "/small", kPage, MAP_SHARED);
  const Range large = map_file(puppet, on_disk.path() + "/large", 17 * kMiB, MAP_SHARED);
  for (const Range& range : {small, large}) puppet.fill(pages(range, 0), 3);
  const Json result = memimg_json({"dump", puppet.id(), "-D", scratch / "some"});
  memimg({"dump", puppet.id(), "-D", scratch / "all", "--all", "--live"});
  CHECK(memimg({"read", puppet.id(), hex(large.start), "8", "--raw"}) == pattern(8, 3));
  for (const Range& range : {small, large}) puppet.fill(pages(range, 0), 5);

  CHECK(read_memory(Snapshot::open(scratch / "some"), small) == pattern(kPage, 3));
  CHECK(read_memory(Snapshot::open(scratch / "all"), pages(large, 0)) == pattern(kPage, 3));
  // On a tmpfs, both are stored.
  if (contains(result["warnings"].dump(), "/large")) {
    check_is_missing(scratch / "some", large);
  } else {
    CHECK(read_memory(Snapshot::open(scratch / "some"), pages(large, 0)) == pattern(kPage, 3));
  }
  memimg({"core", scratch / "some", "-o", scratch / "core"});
  check_is_missing(scratch / "core", small);
}

TEST_CASE("memimg gdb shows all that a checkpoint stores, whatever the filter",
          "[files][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  Puppet puppet;
  const Range shared = map_file(puppet, scratch / "data", kPage, MAP_SHARED);
  const Range marked = puppet.map(4 * kGiB, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE);
  puppet.advise(marked, MADV_DONTDUMP);
  for (const Range& range : {shared, marked}) puppet.fill(pages(range, 0), 3);
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--all"});
  const std::string output =
      memimg_gdb(scratch / "1", {"x/gx " + hex(shared.start), "x/gx " + hex(marked.start)});
  CHECK(occurrences(output, fmt::format("{:016x}", pattern_word(3, 0))) == 2);
}

TEST_CASE("memimg gdb shows a data file that only the checkpoint has", "[files][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  Puppet puppet;
  const Range range = map_file(puppet, scratch / "data", kPage, MAP_PRIVATE);
  memimg({"dump", puppet.id(), "-D", scratch / "checkpoint"});
  shell(R"(cd "$1"; tar cf rootfs-diff.tar -C / "${1#/}/data"; rm data)", {scratch.path()});
  memimg({"import", scratch / "checkpoint", "-D", scratch / "stored"});
  memimg({"import", scratch / "stored", "-D", scratch / "slim", "--slim"});
  for (const std::string source : {"checkpoint", "stored", "slim"}) {
    CHECK(contains(memimg_gdb(scratch / source, {"x/gx " + hex(range.start)}),
                   fmt::format("{:016x}", pattern_word(1, 0))));
  }
}

TEST_CASE("SysV segments with one number in two namespaces are two segments", "[files][kernels]") {
  NEEDS("root", "namespaces");
  const Scratch scratch;
  Puppet puppet;
  puppet.call(SYS_unshare, CLONE_NEWIPC);
  const Range first = puppet.map_sysv(kPage);
  const int child = puppet.fork_filling(first, 1);
  puppet.call(SYS_unshare, CLONE_NEWIPC);
  const Range second = puppet.map_sysv(kPage);
  puppet.fill(second, 3);
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--tree"});
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  CHECK(read_memory(snapshot, first, child) == pattern(kPage, 1));
  CHECK(read_memory(snapshot, first) == pattern(kPage, 1));
  CHECK(read_memory(snapshot, second) == pattern(kPage, 3));
}

TEST_CASE("a path through /proc/PID/root stays in that process's mounts", "[files]") {
  NEEDS("namespaces");
  const Scratch scratch;
  shell(R"(cd "$1"; mkdir data inside)", {scratch.path()});
  write_file(scratch / "data/file", pattern(kPage, 1));
  write_file(scratch / "inside/file", pattern(kPage, 3));
  Puppet puppet({"unshare", "-m", "sh", "-c", R"(mount --bind inside data; exec "$0")"},
                scratch.path());
  const Range range = puppet.map(kPage, MAP_PRIVATE, puppet.open(scratch / "data/file"));
  REQUIRE(symlink(("/proc/" + puppet.id() + "/root").c_str(), (scratch / "link").c_str()) == 0);
  const std::string root = GENERATE(true, false) ? *read_link(scratch / "link") : scratch / "link";
  memimg({"dump", puppet.id(), "-D", root + scratch / "data/1"});
  memimg({"dump", puppet.id(), "-D", root + scratch / "data/2", "--parent",
          root + scratch / "data/1"});
  memimg({"core", root + scratch / "data/2", "-o", root + scratch / "data/core"});
  CHECK(list_directory(scratch / "inside") == Words{"1", "2", "core", "file"});
  CHECK(compare(memimg({"read", scratch / "inside/2", "--sysroot", root, hex(range.start),
                        std::to_string(kPage), "--raw"}),
                pattern(kPage, 3)) == "same");
}

TEST_CASE("what is written past the end of an object, in its last page, is kept",
          "[files][kernels]") {
  NEEDS("root");
  const Scratch scratch;
  Puppet puppet;
  const auto memfd = static_cast<int>(puppet.call(SYS_memfd_create, puppet.put("short"), 0));
  puppet.call(SYS_ftruncate, memfd, 100);
  write_file(scratch / "short", "a few bytes");
  const std::vector<Range> ranges{Range::of(puppet.map_sysv(100).start, kPage),
                                  puppet.map(kPage, MAP_SHARED, memfd),
                                  puppet.map(kPage, MAP_SHARED, puppet.open(scratch / "short"))};
  for (const Range& range : ranges) puppet.fill(range, 3);
  memimg({"dump", puppet.id(), "-D", scratch / "1", "--no-sync", GENERATE("--all", "--live")});
  for (const Range& range : ranges)
    check_matches(Snapshot::open(scratch / "1"), {{range, puppet.memory(range)}});
}

TEST_CASE("a lease on a mapped file is not broken, at the dump or after it", "[files][kernels]") {
  const bool before_dump = GENERATE(true, false);
  const int flags = GENERATE(MAP_SHARED, MAP_PRIVATE);
  const Scratch scratch;
  write_file(scratch / "data", pattern(kPage, 1));
  Puppet puppet;
  const int descriptor = puppet.open(scratch / "data");
  const Range range =
      puppet.map(kPage, flags, descriptor, PROT_READ | (flags == MAP_SHARED ? PROT_WRITE : 0));
  puppet.order(kTouch, {range.start.value()});
  if (before_dump) {
    puppet.call(SYS_fcntl, descriptor, F_SETLEASE, F_WRLCK);
    puppet.call(SYS_close, descriptor);  // The mapping keeps the lease.
  }
  memimg({"dump", puppet.id(), "-D", scratch / "1", GENERATE("--no-sync", "--live")});
  if (!before_dump) puppet.call(SYS_fcntl, descriptor, F_SETLEASE, F_WRLCK);
  const Outcome outcome = try_memimg({"read", scratch / "1", hex(range.start), "8", "--raw"});
  CHECK((before_dump || flags == MAP_SHARED ? outcome.out == pattern(8, 1)
                                            : contains(outcome.err, "lease")));
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("a lease is not broken on a memfd, or on a file that looks like a program",
          "[files][kernels]") {
  const Scratch scratch;
  Puppet puppet;
  std::string path = scratch / "data";
  write_file(path, read_file(built("puppet")));
  const bool is_memfd = GENERATE(false, true);
  if (is_memfd) {
    const int64_t memfd = puppet.call(SYS_memfd_create, puppet.put("leased"), 0);
    puppet.call(SYS_ftruncate, memfd, 2 * kPage);
    path = fmt::format("/proc/self/fd/{}", memfd);
  }
  const int descriptor = puppet.open(path);
  const Range range = puppet.map(2 * kPage, MAP_PRIVATE, descriptor, PROT_READ);
  if (!is_memfd) puppet.call(SYS_mprotect, range.start + kPage, kPage, PROT_READ | PROT_EXEC);
  NEEDS_AS_TRIED("memfd-leases", puppet.try_call(SYS_fcntl, descriptor, F_SETLEASE, F_WRLCK) == 0);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  memimg({"info", scratch / "1"});
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

// `source` has `expected` there, or else refuses. Returns whether it has.
bool is_right_or_missing(const std::string& source, Range range, const std::string& expected,
                         Words options = {}) {
  options.insert(options.begin(),
                 {"read", source, hex(range.start), std::to_string(range.size()), "--raw"});
  const Outcome outcome = try_memimg(options);
  INFO(outcome.err);
  CHECK((outcome.status == 0 ? outcome.out == expected && outcome.err.empty()
                             : contains(outcome.err, "missing")));
  return outcome.status == 0;
}

TEST_CASE("a file that another process writes through a dirty mapping gives no new byte",
          "[files][kernels]") {
  const uint64_t size = GENERATE(64 * kKiB, 17 * kMiB);
  const int flags = GENERATE(MAP_SHARED, MAP_PRIVATE);
  const Scratch scratch;
  Puppet writer;
  const Range written = pages(map_file(writer, scratch / "data", size, MAP_SHARED), 0);
  writer.fill(written, 3);
  Puppet reader;
  const Range range =
      pages(reader.map(size, flags, reader.open(scratch / "data", O_RDONLY), PROT_READ), 0);
  memimg({"dump", reader.id(), "-D", scratch / "1", GENERATE("--no-sync", "--live")});
  memimg({"core", reader.id(), "-o", scratch / "core"});
  CHECK(is_right_or_missing(scratch / "1", range, pattern(kPage, 3)));
  writer.fill(written, 5);
  for (const std::string source : {"1", "core"})
    is_right_or_missing(scratch / source, range, pattern(kPage, 3));
}

TEST_CASE("a copy of a file stands in only if its contents are the same", "[files]") {
  const Scratch scratch;
  write_file(scratch / "data", pattern(2 * kPage, 1));
  Puppet puppet;
  const std::string path = GENERATE(false, true) ? scratch / "data" : built("puppet");
  const Range range =
      pages(puppet.map(2 * kPage, MAP_PRIVATE, puppet.open(path, O_RDONLY), PROT_READ), 1);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  memimg({"core", scratch / "1", "-o", scratch / "core"});
  memimg({"import", scratch / "1", "-D", scratch / "slim", "--slim"});
  shell(R"(mkdir -p "$1${2%/*}"; cp -p "$2" "$1$2")", {scratch / "root", path});
  const Words in_root{"--sysroot", scratch / "root"};
  for (const std::string source : {"1", "core", "slim"})
    CHECK(is_right_or_missing(scratch / source, range, puppet.memory(range), in_root));
  // With the same size, time and build id.
  File::open(scratch / "root" + path, O_WRONLY).write_at(kPage, bytes_of("patched"));
  output_of({"touch", "-r", path, scratch / "root" + path});
  for (const std::string source : {"1", "core", "slim"})
    CHECK_FALSE(is_right_or_missing(scratch / source, range, puppet.memory(range), in_root));
}

TEST_CASE("a file that changes under an open snapshot is not read", "[files]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = map_file(puppet, scratch / "data", kPage, MAP_PRIVATE);
  OpenOptions options;
  options.copy = true;
  const Snapshot snapshot = Snapshot::open(puppet.id(), options);
  shell("sleep 0.05");
  write_file(scratch / "data", pattern(kPage, 3));
  check_throws(ErrorCode::kBusy, [&] { read_memory(snapshot, range); });
}

TEST_CASE("a file that an overlay has copied up does not stand in for the lower one",
          "[files][kernels]") {
  NEEDS("overlay");
  const Scratch scratch;
  const MountPoint merged;
  shell(R"(cd "$1"; mkdir lower upper work)", {scratch.path()});
  for (const std::string name : {"copied", "kept"})
    write_file(scratch / "lower/" + name, pattern(kPage, 1));
  const std::string layers =
      fmt::format("lowerdir={0}/lower,upperdir={0}/upper,workdir={0}/work", scratch.path());
  NEEDS_AS_TRIED("overlay",
                 mount("test", merged.path().c_str(), "overlay", 0, layers.c_str()) == 0);
  Puppet puppet;
  const auto map = [&](const std::string& name, bool touch) {
    const Range range =
        puppet.map(kPage, MAP_PRIVATE, puppet.open(merged / name, O_RDONLY), PROT_READ);
    if (touch) puppet.order(kTouch, {range.start.value()});
    return range;
  };
  const Range untouched = map("copied", false);
  const Range lower = map("copied", true);
  const Range kept = map("kept", true);
  const int child = puppet.fork_filling();
  File::open(merged / "copied", O_WRONLY).write_at(0, bytes_of(pattern(kPage, 3)));
  const Range upper = map("copied", true);
  memimg({"dump", puppet.id(), "--tree", "-D", scratch / "1", GENERATE("--no-sync", "--live")});
  memimg({"core", scratch / "1", "-o", scratch / "core"});

  REQUIRE(puppet.memory(lower) == pattern(kPage, 1));
  for (const std::string source : {"1", "core"}) {
    for (const Range& range : {lower, kept, upper})
      CHECK(is_right_or_missing(scratch / source, range, puppet.memory(range)));
    is_right_or_missing(scratch / source, untouched, pattern(kPage, 1));
  }
  is_right_or_missing(scratch / "1", lower, pattern(kPage, 1), {"--pid", std::to_string(child)});
}

TEST_CASE("memimg gdb refuses missing memory however many regions there are",
          "[files][debuggers]") {
  NEEDS("gdb");
  Puppet puppet;
  const Range range = puppet.map_filled(5000 * kPage, 1);
  for (uint64_t page = 1; page < 5000; page += 2) puppet.advise(pages(range, page), MADV_DONTDUMP);
  CHECK(contains(memimg_gdb(puppet.id(), {"x/xb " + hex(pages(range, 4999).start)}),
                 "Cannot access memory"));
}

TEST_CASE("memimg gdb never takes a library from the current directory", "[files][debuggers]") {
  NEEDS("gdb");
  const Scratch scratch;
  shell(R"(cd "$1"; mkdir lib run; cp "$2" lib/plugin.so)",
        {scratch.path(), built("libplugin.so")});
  const Child debuggee({built("debuggee"), "../lib/plugin.so"}, scratch / "run");
  REQUIRE(debuggee.receive(1) == "\n");
  await_rest(debuggee.pid());
  const Words expected =
      matches(gdb({"--cd", scratch / "run", "-p", debuggee.id()}, {"thread apply all bt"}),
              R"(in (\w+) .*plugin\.c)");
  REQUIRE_FALSE(expected.empty());
  memimg({"dump", debuggee.id(), "-D", scratch / "1", "--with-files"});
  shell(
      R"(cd "$1"; rm lib/plugin.so; cp "$2" lib/plugin.so; echo 'thread apply all bt' > run/mine)",
      {scratch.path(), built("puppet")});
  const Outcome outcome = Child({built("memimg"), "gdb", "../1", "--", "-nx", "-batch", "-iex",
                                 "set width 0", "-x", "mine"},
                                scratch / "run")
                              .wait();
  CHECK(matches(outcome.out, R"(in (\w+) .*plugin\.c)") == expected);
}

TEST_CASE("a program whose library an overlay has copied up still gets a report", "[files]") {
  NEEDS("overlay");
  const Scratch scratch;
  const MountPoint merged;
  shell(R"(cd "$1"; mkdir lower upper work; cp "$2" lower)",
        {scratch.path(), built("libplugin.so")});
  const std::string layers =
      fmt::format("lowerdir={0}/lower,upperdir={0}/upper,workdir={0}/work", scratch.path());
  NEEDS_AS_TRIED("overlay",
                 mount("test", merged.path().c_str(), "overlay", 0, layers.c_str()) == 0);
  const Debuggee debuggee(built("debuggee"), merged / "libplugin.so");
  const Json before = memimg_json({"report", debuggee.id()})["threads"];
  REQUIRE(chmod((merged / "libplugin.so").c_str(), 0700) == 0);
  const Json after = memimg_json({"report", debuggee.id()})["threads"];
  for (size_t i = 0; i < before.size(); ++i)
    CHECK(after.at(i)["frames"].size() == before[i]["frames"].size());
}

TEST_CASE("watch takes a large restless file as it is at each checkpoint", "[files]") {
  const Scratch scratch;
  Puppet writer;
  const Range written = pages(map_file(writer, scratch / "data", 17 * kMiB, MAP_SHARED), 0);
  writer.fill(written, 3);
  Puppet reader;
  const Range range = pages(
      reader.map(17 * kMiB, MAP_PRIVATE, reader.open(scratch / "data", O_RDONLY), PROT_READ), 0);
  watch_closely(reader, scratch / "store", 3, [&](int number, const StoreResult& result) {
    CHECK(is_right_or_missing(result.directory, range, reader.memory(range)));
    // The second write changes the file's time, and puts back what the first level had.
    number == 1 ? writer.fill(written, 5)
                : File::open(scratch / "data", O_WRONLY).write_at(0, bytes_of(pattern(kPage, 3)));
  });
  CHECK_FALSE(is_right_or_missing(scratch / "store/000002", range, pattern(kPage, 5)));
}

TEST_CASE("a settled file that is too large to hash stands in only while it is untouched",
          "[files]") {
  NEEDS("cachestat");
  const ScratchDirectory on_disk(directory_of(built("memimg")));
  const std::string path = on_disk.path() + "/large";
  const Scratch scratch;
  write_file(path, pattern(kPage, 1));
  shell(R"(truncate -s 1G "$1"; sync "$1"; sleep 2.1)", {path});
  NEEDS_AS_TRIED("local-disk",
                 contains("ext2/ext3 xfs btrfs\n", shell(R"(stat -f --printf %T "$1")", {path})));
  Puppet puppet;
  const Range range =
      pages(puppet.map(kGiB, MAP_SHARED, puppet.open(path, O_RDONLY), PROT_READ), 0);
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  const std::vector<Words> ways{{}, {"--sysroot", "/proc/" + puppet.id() + "/root"}};
  for (const Words& way : ways)
    CHECK(is_right_or_missing(scratch / "1", range, pattern(kPage, 1), way));
  shell(R"(touch -r "$1" "$2"; printf x | dd of="$1" conv=notrunc; touch -r "$2" "$1")",
        {path, scratch / "time"});
  for (const Words& way : ways)
    CHECK_FALSE(is_right_or_missing(scratch / "1", range, pattern(kPage, 1), way));
}

TEST_CASE("memimg gdb reads across the end of a file, and tells two files with one path apart",
          "[files][debuggers]") {
  NEEDS("gdb", "namespaces");
  const Scratch scratch;
  write_file(scratch / "short", "hello!");
  write_file(scratch / "other", pattern(kPage, 3));
  Puppet puppet({"unshare", "-m"});
  const Range text = puppet.map(kPage, MAP_PRIVATE, puppet.open(scratch / "short"));
  const Range hidden = map_file(puppet, scratch / "data", kPage, MAP_PRIVATE);
  output_of(
      {"nsenter", "-m", "-t", puppet.id(), "mount", "--bind", scratch / "other", scratch / "data"});
  const Range visible = puppet.map(kPage, MAP_PRIVATE, puppet.open(scratch / "data"));
  const std::string output = memimg_gdb(
      puppet.id(),
      {"x/s " + hex(text.start), "x/gx " + hex(hidden.start), "x/gx " + hex(visible.start)});
  CHECK(contains(output, "\"hello!\""));
  CHECK(matches(output, R"(:\t0x(\w{16}))") == Words{fmt::format("{:016x}", pattern_word(1, 0)),
                                                     fmt::format("{:016x}", pattern_word(3, 0))});
}

TEST_CASE("a core that leaves out a stored file has no false warning, and keeps an unchanged one",
          "[files]") {
  const Scratch scratch;
  Puppet puppet;
  map_file(puppet, scratch / "written", kPage, MAP_SHARED);
  write_file(scratch / "fresh", pattern(kPage, 3));
  const Range range =
      puppet.map(kPage, MAP_SHARED, puppet.open(scratch / "fresh", O_RDONLY), PROT_READ);
  memimg({"core", puppet.id(), "-o", scratch / "core"});
  CHECK(Snapshot::open(scratch / "core").warnings() == Words{});
  CHECK(is_right_or_missing(scratch / "core", range, pattern(kPage, 3)));
}

}  // namespace
}  // namespace memimg::test
