// Writes that the kernel hides from a tracker.
#include <csignal>
#include <sstream>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "test/support/tracking.h"

namespace memimg::test {
namespace {

void move_to(const Puppet& puppet, Range from, Range to) {
  puppet.call(SYS_mremap, from.start, from.size(), to.size(), MREMAP_MAYMOVE | MREMAP_FIXED,
              to.start);
}

TEST_CASE("writes are seen in a mapping that mremap has merged with another",
          "[tracking][kernels]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const Range untouched = puppet.map(8 * kMiB);
  const Range room = puppet.map(16 * kMiB);
  const Range below = Range::of(room.start, 8 * kMiB);
  const Range used{below.end, room.end};
  puppet.call(SYS_munmap, below.start, below.size());
  puppet.fill(used, 1);
  watch_closely(puppet, scratch.path(), 4, [&](int number, const StoreResult& result) {
    check_is_current(result, puppet, used);
    CHECK(result.tracker == kind);
    if (number == 1) move_to(puppet, untouched, below);
    puppet.fill(pages(used, 700), 2 * number + 1);
  });
}

TEST_CASE("pages that are discarded with their page tables are seen to have gone",
          "[tracking][kernels]") {
  NEEDS("write-protection");
  const Disabled disabled(GENERATE("", "quick-scan"));
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(40 * kMiB);
  puppet.advise(range, GENERATE(MADV_NOHUGEPAGE, MADV_HUGEPAGE));
  puppet.fill(range, 1);
  // At the end of each pass, so that only the freeze can see the last. The write makes for a
  // second.
  Address next = range.start;
  const WatchedDump dump = dump_closely(puppet, scratch / "1", [&](uint64_t done, uint64_t total) {
    if (done < total || !contains(proc_file(puppet.pid(), "smaps"), " uw")) return true;
    puppet.advise(Range::of(std::exchange(next, next + 4 * kMiB), 4 * kMiB), MADV_DONTNEED);
    puppet.fill(Range::of(range.end - kPage, kPage), next.value());
    return true;
  });
  check_is_current(dump.result, puppet, range);
}

// Two buffers that mremap moves by whole page tables.
struct SwappableBuffers {
  explicit SwappableBuffers(Puppet& owner)
      : puppet(owner),
        first(owner.map(4 * kMiB)),
        second(owner.map(4 * kMiB)),
        aside(owner.map(4 * kMiB)) {
    for (const Range& range : {first, second}) {
      puppet.advise(range, MADV_NOHUGEPAGE);
      puppet.fill(range, range.start.value() + 1);
    }
  }

  void swap() const {
    move_to(puppet, first, aside);
    move_to(puppet, second, first);
    move_to(puppet, aside, second);
  }

  const Puppet& puppet;
  Range first;
  Range second;
  Range aside;
};

TEST_CASE("buffers that change places with their page tables are seen", "[tracking][kernels]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const SwappableBuffers buffers(puppet);
  watch_closely(puppet, scratch.path(), 3, [&](int /*number*/, const StoreResult& result) {
    for (const Range& range : {buffers.first, buffers.second})
      check_is_current(result, puppet, range);
    CHECK(result.tracker == kind);
    buffers.swap();
  });
}

TEST_CASE("buffers that change places only while they are copied are not mixed up",
          "[tracking][kernels]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const SwappableBuffers buffers(puppet);
  // From the first batch of the first pass to its last.
  bool swapped = false;
  bool done_once = false;
  DumpOptions options;
  options.capture = {.live = true, .timeout = std::chrono::seconds(60)};
  options.store.progress = [&](uint64_t done, uint64_t total) {
    if (done_once || total < 8 * kMiB || (swapped && done < total)) return true;
    done_once = std::exchange(swapped, true);
    buffers.swap();
    return true;
  };
  const StoreResult result = dump(puppet.pid(), scratch / "1", options);
  REQUIRE(done_once);
  for (const Range& range : {buffers.first, buffers.second})
    check_is_current(result, puppet, range);
}

TEST_CASE("a write is seen after mprotect has merged a grown mapping with an old one",
          "[tracking][kernels]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const Range all = puppet.map(500 * kPage);
  puppet.fill(all, 1);
  const Range old = pages(all, 0, 100);
  const Range grown = pages(all, 100, 400);
  const auto protect = [&](Range range, int how) {
    puppet.call(SYS_mprotect, range.start, range.size(), how);
  };
  protect(old, PROT_READ);
  const bool layout_is_put_back = GENERATE(false, true);
  watch_closely(puppet, scratch.path(), 2, [&](int number, const StoreResult& result) {
    check_is_current(result, puppet, all);
    CHECK(result.tracker == kind);
    if (number > 1) return;
    puppet.call(SYS_mmap, all.end - kPage, kPage, PROT_READ | PROT_WRITE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    protect(grown, PROT_NONE);
    protect(grown, PROT_READ | PROT_WRITE);
    protect(old, PROT_READ | PROT_WRITE);
    if (layout_is_put_back) protect(old, PROT_READ);
    puppet.fill(pages(grown, 7), 3);
  });
}

// Does to the tracker what CRIU or another tool might: arms a written page again.
void make_tracker_lie(TrackerKind kind, const Puppet& puppet, Range page) {
  if (kind == TrackerKind::kSoftDirty)
    return write_file("/proc/" + puppet.id() + "/clear_refs", "4");
  kernel::PageScan request{
      .flags = kernel::kScanProtectMatching, .start = page.start.value(), .end = page.end.value()};
  REQUIRE(ioctl(File::open("/proc/" + puppet.id() + "/pagemap").descriptor(), kernel::kPagemapScan,
                &request) >= 0);
}

TEST_CASE("a write that a tracker lies about is stored within 16 checkpoints",
          "[tracking][kernels]") {
  const TrackerKind kind = GENERATE(TrackerKind::kUserfaultfd, TrackerKind::kSoftDirty);
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(30 * kMiB);
  puppet.advise(range, MADV_NOHUGEPAGE);
  // Each 2 MiB has a turn of its own. Half of these start as zeros, which no level stores.
  const uint64_t stripe =
      GENERATE(Catch::Generators::range(0, 15, 15 / std::min(repetitions(50), 15)));
  const Range written = Range::of(range.start + stripe * 2 * kMiB, 16 * kPage);
  const Range page = pages(written, 3);
  puppet.fill(written, stripe % 2);
  int caught_at = 0;
  watch_closely(puppet, scratch.path(), 18, [&](int number, const StoreResult& result) {
    if (contains(Json(result.warnings).dump(), "missed a write")) caught_at = number;
    if (caught_at != 0) check_is_current(result, puppet, written);
    CHECK(result.tracker == (caught_at != 0 ? TrackerKind::kHash : kind));
    if (number == 1 || caught_at != 0) {
      puppet.fill(page, 2 * number + 1);
      make_tracker_lie(kind, puppet, page);
    }
  });
  CHECK((caught_at > 1 && caught_at <= 16));
}

// Buffers of many MiB in a row of slots, and random changes to them.
class Buffers {
 public:
  Buffers(Puppet& puppet, uint64_t seed)
      : puppet_(puppet), random_(seed), all_(puppet.map(kSlots * kSlotBytes)) {
    for (uint64_t slot = 0; slot < kSlots; slot += 2)
      puppet.fill(Range::of(all_.start + slot * kSlotBytes, kSlotBytes), slot + 1);
  }

  Range all() const { return all_; }

  void change() {
    const Range range = random_range();
    switch (random_() % 10) {
      case 0:
        return map_afresh(range);
      case 1:
        return puppet_.advise(range, random_() % 2 == 0 ? MADV_DONTNEED : MADV_NOHUGEPAGE);
      case 2:
        return protect(range, random_() % 2 == 0 ? PROT_NONE : PROT_READ);
      case 3:
        return protect(range, PROT_READ | PROT_WRITE);
      case 4:
        if (child_ != 0) kill(std::exchange(child_, 0), SIGKILL);
        if (random_() % 2 == 0) child_ = puppet_.fork_filling();
        return;
      case 5:
      case 6:
        return move_one_mapping(range);
      default:
        write_somewhere_in(range);
    }
  }

 private:
  static constexpr uint64_t kSlots = 6;
  static constexpr uint64_t kSlotBytes = 4 * kMiB;

  // Mostly whole page tables, which the kernel treats in ways of their own.
  Range random_range() {
    const uint64_t unit = random_() % 4 == 0 ? kPage : 2 * kMiB;
    const Address start = all_.start + random_() % (all_.size() / unit) * unit;
    return Range::of(start, (1 + random_() % (2 * kSlotBytes / unit)) * unit).intersect(all_);
  }

  void protect(Range range, int how) const {
    puppet_.call(SYS_mprotect, range.start, range.size(), how);
  }

  void map_afresh(Range range) const {
    puppet_.call(SYS_mmap, range.start, range.size(), PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
  }

  // The parts of `range` that are each in one mapping, and whether they can be written.
  std::vector<std::pair<Range, bool>> mappings_in(Range range) const {
    std::vector<std::pair<Range, bool>> found;
    std::istringstream maps(proc_file(puppet_.pid(), "maps"));
    for (std::string line; std::getline(maps, line);) {
      const Range part =
          range.intersect({Address(std::stoull(line, nullptr, 16)),
                           Address(std::stoull(line.substr(line.find('-') + 1), nullptr, 16))});
      if (!part.empty()) found.emplace_back(part, contains(line, " rw"));
    }
    return found;
  }

  // As realloc does: to where something else was, and perhaps growing.
  void move_one_mapping(Range range) {
    const Range from = mappings_in(range).front().first;
    Range to = random_range();
    to.end = std::min(all_.end, std::max(to.end, to.start + from.size()));
    if (!to.intersect(from).empty()) return;
    move_to(puppet_, from, to);
    map_afresh(from);
  }

  // With no mprotect, which would give the write away.
  void write_somewhere_in(Range range) {
    for (const auto& [part, is_writable] : mappings_in(range)) {
      const uint64_t count = part.size() / kPage;
      if (is_writable)
        puppet_.fill(random_() % 4 == 0 ? part : pages(part, random_() % count), random_() % 64);
    }
  }

  Puppet& puppet_;
  std::mt19937_64 random_;
  Range all_;
  int child_ = 0;
};

TEST_CASE("watch is exact as large buffers move, merge, fork and change protection",
          "[tracking][kernels]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const int seed = GENERATE_COPY(range(0, kind == TrackerKind::kHash ? 1 : repetitions(20)));
  CAPTURE(name(kind), seed);
  const Scratch scratch;
  Puppet puppet;
  Buffers buffers(puppet, seed);
  watch_closely(puppet, scratch.path(), 20, [&](int number, const StoreResult& result) {
    // The audit would put the hash tracker in the place of one that had missed a write.
    REQUIRE(result.tracker == kind);
    INFO(proc_file(puppet.pid(), "maps"));
    check_is_current(result, puppet, buffers.all());
    for (int i = 0; i <= number % 8; ++i) buffers.change();
  });
}

}  // namespace
}  // namespace memimg::test
