// Live dumps, and the trackers behind them.
#include <linux/userfaultfd.h>

#include <csignal>
#include <thread>

#include <memimg/host.h>

#include "criu-mem/capture/kernel/page_walk.h"
#include "test/support/tracking.h"

namespace memimg::test {
namespace {

using namespace std::chrono_literals;

void check_dumps_are_exact(TrackerKind tracker) {
  const Scratch scratch;
  Puppet puppet;
  puppet.order(kStartChurn);
  Witness witness(puppet.pid());
  for (int i = 0; i < repetitions(200); ++i) {
    CAPTURE(i);
    DumpOptions options = witness.options();
    if (i % 4 != 0) options.store.parent = scratch / std::to_string(i - 1);
    const StoreResult result = dump(puppet.pid(), scratch / std::to_string(i), options);
    REQUIRE(result.tracker == tracker);
    const Truth truth = witness.take();
    REQUIRE_FALSE(truth.empty());
    check_matches(Snapshot::open(result.directory), truth);
    // No superseded copy is left in it.
    REQUIRE(std::stoull(shell("cat \"$1\"/pages-*.img | wc -c", {result.directory})) ==
            result.pages_stored * kPage);
    if (i % 4 == 3) shell("rm -r \"$1\"/*", {scratch.path()});
  }

  WatchOptions options;
  options.dump = witness.options();
  options.every = 0s;
  options.count = repetitions(100);
  options.keep = GENERATE(std::optional<uint64_t>(), std::optional<uint64_t>(3));
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    CAPTURE(result.directory, result.warnings);
    REQUIRE(result.tracker == tracker);
    check_matches(Snapshot::open(result.directory), witness.take());
  };
  CHECK(watch(puppet.pid(), scratch / "store", options) == WatchEnd::kCountReached);
  CHECK(puppet.order(kCheckChurn) == 0);
}

TEST_CASE("live dumps are exact with userfaultfd", "[capture][kernels][threads]") {
  NEEDS("root", "write-protection");
  check_dumps_are_exact(TrackerKind::kUserfaultfd);
}

TEST_CASE("live dumps are exact with soft-dirty", "[capture][kernels][threads]") {
  const Disabled disabled("userfaultfd");
  NEEDS("root", "soft-dirty");
  check_dumps_are_exact(TrackerKind::kSoftDirty);
}

TEST_CASE("live dumps are exact with hashes", "[capture][machines][threads]") {
  NEEDS("root");
  const Disabled disabled("userfaultfd,soft-dirty,bpf");
  check_dumps_are_exact(TrackerKind::kHash);
}

TEST_CASE("a gentle walk visits everything once, and in small pieces where that is slow",
          "[capture]") {
  const RangeSet ranges(
      std::vector{Range::of(Address(kMiB + kPage), 20 * kMiB), Range::of(Address(kGiB), kPage)});
  RangeSet visited;
  uint64_t bytes = 0;
  walk_gently(ranges, [&](Range piece) {
    CHECK(piece.size() <= 2 * kMiB);
    visited.add(piece);
    bytes += piece.size();
    std::this_thread::sleep_for(1ms);
  });
  CHECK((ranges - visited).empty());
  CHECK(bytes == ranges.bytes());
}

TEST_CASE("a walk at the target's pace visits each page table alone, and waits after it",
          "[capture]") {
  const RangeSet ranges(Range::of(Address(kMiB), 9 * kMiB));
  std::vector<Range> pieces;
  const auto start = std::chrono::steady_clock::now();
  walk_at_targets_pace(ranges, [&](Range piece) { pieces.push_back(piece); });
  CHECK(std::chrono::steady_clock::now() - start >= 5ms);
  CHECK(pieces.size() == 5);
  CHECK(RangeSet(pieces) == ranges);
}

TEST_CASE("the freeze of a tracked dump reads only what was written", "[capture][kernels]") {
  if (!machine_has("write-protection")) NEEDS("soft-dirty", "root");
  const Scratch scratch;
  Puppet puppet;
  puppet.map_filled(64 * kMiB, 1);
  const int child = puppet.fork_filling(puppet.map(kPage), 3);
  const Range range = puppet.map_filled(64 * kMiB, 5);
  const auto [result, read_while_frozen] = dump_closely(puppet, scratch / "1");
  CHECK(read_while_frozen > 0);
  // Soft-dirty cannot vouch for pages that a fork shares.
  CHECK(read_while_frozen <
        (result.tracker == TrackerKind::kSoftDirty ? 128 * kMiB : 0) + range.size() / 16);
  for (const int pid : {puppet.pid(), child})
    check_matches(Snapshot::open(scratch / "1"), truth_of(pid), pid);
}

TEST_CASE("the freeze writes only what has changed in a private mapping of a file",
          "[capture][kernels]") {
  const ChosenTracker tracker(EACH_TRACKER());
  if (!tracker.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  constexpr uint64_t kBytes = 16 * kMiB;
  write_file(scratch / "file", pattern(kBytes, 1));
  const Range range = puppet.map(kBytes, MAP_PRIVATE, puppet.open(scratch / "file"));
  puppet.fill(range, 2);
  const auto written_so_far = [] {
    const std::string counts = proc_file(getpid(), "io");
    return std::stoull(counts.substr(counts.find(' ', counts.find("wchar:"))));
  };
  bool has_changed = false;
  std::vector<uint64_t> written_in_freeze;
  DumpOptions options = Witness(puppet.pid()).options();
  options.store.progress = [&](uint64_t done, uint64_t total) {
    if (state_of(puppet.pid()) == 't') {
      written_in_freeze.push_back(written_so_far());
    } else if (done == total && total >= kBytes && !std::exchange(has_changed, true)) {
      puppet.fill(pages(range, 3), 3);
      puppet.advise(pages(range, 5), MADV_DONTNEED);
    }
    return true;
  };
  check_is_current(dump(puppet.pid(), scratch / "1", options), puppet, range);
  CHECK(has_changed);
  REQUIRE(written_in_freeze.size() > 1);
  CHECK(written_in_freeze.back() - written_in_freeze.front() < kBytes / 4);
}

TEST_CASE("a target that it is unsafe to inject into gets the next tracker", "[capture][kernels]") {
  NEEDS("write-protection");
  const Scratch scratch;
  Puppet puppet;
  puppet.call(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
  const Json result = memimg_json({"dump", puppet.id(), "--live", "-D", scratch / "1"});
  CHECK(result["tracker"] != "userfaultfd");
  CHECK(contains(result["warnings"].dump(), "already has a userfaultfd"));
  check_matches(Snapshot::open(scratch / "1"), truth_of(puppet.pid()));
}

}  // namespace
}  // namespace memimg::test
