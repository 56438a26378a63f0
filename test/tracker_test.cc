// Writes that the kernel hides from a tracker.
#include "test/support/tracking.h"

namespace memimg::test {
namespace {

void move_to(const Puppet& puppet, Range from, Range to) {
  puppet.call(SYS_mremap, from.start, from.size(), to.size(), MREMAP_MAYMOVE | MREMAP_FIXED,
              to.start);
}

TEST_CASE("writes are seen in a mapping that mremap has merged with another", "[capture]") {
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

TEST_CASE("buffers that change places with their page tables are seen", "[capture]") {
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const Scratch scratch;
  Puppet puppet;
  const Range first = puppet.map(4 * kMiB);
  const Range second = puppet.map(4 * kMiB);
  const Range aside = puppet.map(4 * kMiB);
  for (const Range& range : {first, second}) {
    puppet.advise(range, MADV_NOHUGEPAGE);
    puppet.fill(range, range.start.value() + 1);
  }
  watch_closely(puppet, scratch.path(), 3, [&](int /*number*/, const StoreResult& result) {
    for (const Range& range : {first, second}) check_is_current(result, puppet, range);
    CHECK(result.tracker == kind);
    move_to(puppet, first, aside);
    move_to(puppet, second, first);
    move_to(puppet, aside, second);
  });
}

}  // namespace
}  // namespace memimg::test
