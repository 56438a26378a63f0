// Tests that restore with real CRIU or change global settings. Only test/vm/run runs them.
#include <sys/wait.h>

#include <csignal>

#include "test/support/debuggers.h"
#include "test/support/flat_directory.h"
#include "test/support/puppet.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

TEST_CASE("CRIU restores a chain of its own that we flattened", "[checkpoint][.guest]") {
  NEEDS("guest");
  NEEDS("soft-dirty");
  const Scratch scratch;
  const Survivor survivor;
  survivor.criu("pre-dump", scratch / "1", {"--track-mem"});
  survivor.signal(SIGUSR1);
  survivor.criu("pre-dump", scratch / "2",
                {"--track-mem", "--prev-images-dir", "../1", "--auto-dedup"});
  survivor.signal(SIGUSR1);
  survivor.criu("dump", scratch / "3",
                {"--track-mem", "--prev-images-dir", "../2", "--auto-dedup"});
  memimg({"flatten", scratch / "3", "-D", scratch / "flat"});
  shell(R"(cd "$1"; rm -r 1 2 3)", {scratch.path()});
  survivor.check_restores_from(scratch / "flat");
}

TEST_CASE("CRIU restores a chain that we made of its full dumps", "[checkpoint][.guest]") {
  NEEDS("guest");
  const Scratch scratch;
  const Survivor survivor;
  for (const std::string name : {"a", "b", "c"}) {
    survivor.signal(SIGUSR1);
    survivor.criu("dump", scratch / name, {"--leave-running"});
  }
  memimg({"import", scratch / "b", "-D", scratch / "2", "--parent", scratch / "a"});
  const Json result =
      memimg_json({"import", scratch / "c", "-D", scratch / "3", "--parent", scratch / "2"});
  CHECK(result["pages_in_parent"] > 2 * result["pages_stored"].get<int>());
  shell(R"(cd "$1"; rm -r b c)", {scratch.path()});
  survivor.check_restores_from(scratch / "3");
  memimg({"dedup", scratch / "3"});
  survivor.check_restores_from(scratch / "3");
  memimg({"prune", scratch / "3", "--keep", "2"});
  survivor.check_restores_from(scratch / "3");
}

TEST_CASE("CRIU restores the flat layout of a chain that it cannot read", "[checkpoint][.guest]") {
  NEEDS("guest");
  const Scratch scratch;
  const Survivor survivor;
  for (const std::string name : {"a", "b"}) {
    survivor.signal(SIGUSR1);
    survivor.criu("dump", scratch / name, {"--leave-running"});
  }
  memimg(
      {"import", scratch / "b", "-D", scratch / "2", "--parent", scratch / "a", "--compress=zstd"});
  write_flat_directory(Snapshot::open(scratch / "2"), scratch / "flat");
  survivor.check_restores_from(scratch / "flat");
}

TEST_CASE("swapped pages are stored", "[checkpoint][.guest]") {
  NEEDS("guest");
  const std::string mode = GENERATE("--no-sync", "--live");
  const Scratch scratch;
  Puppet puppet;
  const std::vector<Range> ranges{puppet.map_filled(256 * kPage, 2),
                                  puppet.map_filled(256 * kPage, 4),
                                  puppet.map_filled(256 * kPage, 6, MAP_SHARED | MAP_ANONYMOUS)};
  REQUIRE(eventually([&] {
    for (const Range& range : ranges) puppet.advise(range, MADV_PAGEOUT);
    return std::stoull(status_field(puppet.pid(), "VmSwap")) * kKiB > 500 * kPage;
  }));
  puppet.call(SYS_mprotect, ranges[1].start, ranges[1].size(), PROT_NONE);
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  for (size_t i = 0; i < ranges.size(); ++i)
    CHECK(compare(read_memory(snapshot, ranges[i]), pattern(ranges[i].size(), 2 * i + 2)) ==
          "same");
}

TEST_CASE("hugetlb pages are stored, and untouched ones are not allocated",
          "[checkpoint][.guest]") {
  NEEDS("guest");
  const std::string mode = GENERATE("--no-sync", "--live");
  const Scratch scratch;
  Puppet puppet;
  const Range range =
      puppet.map(4 * kMiB, GENERATE(MAP_PRIVATE, MAP_SHARED) | MAP_ANONYMOUS | MAP_HUGETLB);
  puppet.fill(Range::of(range.start, kMiB), 1);
  const auto free_pages = [] {
    return matches(read_file("/proc/meminfo"), R"(HugePages_Free: +(\d+))");
  };
  const Words before = free_pages();
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  CHECK(free_pages() == before);
  CHECK(compare(read_memory(Snapshot::open(scratch / "1"), range), puppet.memory(range)) == "same");
}

TEST_CASE("import - works as the kernel's core handler", "[checkpoint][.guest]") {
  NEEDS("guest");
  const std::string flag = GENERATE("--slim", "--compress=zstd");
  const std::string setting = "/proc/sys/kernel/core_pattern";
  const Scratch scratch;
  Debuggee debuggee;
  write_file(setting, fmt::format("|{} import - -D {}/crashes/%e.%p {}", built("memimg"),
                                  scratch.path(), flag));
  debuggee.send("t");
  CHECK(debuggee.wait().status == 128 + SIGSEGV);
  write_file(setting, "core");
  const std::string checkpoint = scratch / ("crashes/debuggee." + debuggee.id());
  REQUIRE(eventually([&] { return status_of(checkpoint).has_value(); }));
  const Json report = memimg_json({"report", checkpoint});
  CHECK(report["cause"] == "null dereference");
  CHECK(report["threads"].size() == 4);
  CHECK(report["threads"][0]["frames"][1]["function"] == "crash_in_thread");
  CHECK(memimg_json({"info", checkpoint})["chain"][0]["disk_bytes"] < 400 * kKiB);
}

TEST_CASE("a private mapping of /dev/zero in CRIU's images is anonymous memory",
          "[checkpoint][.guest]") {
  NEEDS("guest");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(3 * kPage, MAP_PRIVATE, puppet.open("/dev/zero"));
  puppet.fill(pages(range, 1), 3);
  output_of(
      {"criu", "dump", "-t", puppet.id(), "-D", scratch.path(), "--leave-running", "--shell-job"});
  const Snapshot snapshot = Snapshot::open(scratch.path());
  CHECK(compare(read_memory(snapshot, range), puppet.memory(range)) == "same");
  CHECK_FALSE(contains(Json(snapshot.warnings()).dump(), "/dev/zero"));
}

TEST_CASE("pages with no access are stored, or missing where the kernel keeps them from us",
          "[checkpoint][.guest][.force_override]") {
  NEEDS("guest");
  const std::string mode = GENERATE("--no-sync", "--live");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(40 * kPage, 1);
  const Range closed = pages(range, 10, 20);
  puppet.call(SYS_mprotect, closed.start, closed.size(), PROT_NONE);
  memimg({"dump", puppet.id(), "-D", scratch / "1", mode});
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  const bool never = contains(read_file("/proc/cmdline"), "force_override=never");
  const Range readable = never ? pages(range, 0, 10) : range;
  CHECK(compare(read_memory(snapshot, readable), pattern(readable.size(), 1)) == "same");
  CHECK(snapshot.memory().extents(closed).at(0).reason ==
        (never ? MissingReason::kUnreadable : MissingReason::kNone));
}

}  // namespace
}  // namespace memimg::test
