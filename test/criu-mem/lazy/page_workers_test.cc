// Serving a real userfaultfd, with no CRIU.
#include "criu-mem/lazy/page_workers.h"

#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <memimg/checkpoint.h>

#include "criu-mem/operations/open_snapshot.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

// Empties `range` and puts it under a userfaultfd, as a lazy restore leaves it.
File take_away(const Puppet& puppet, Range range) {
  puppet.advise(range, MADV_DONTNEED);
  const int64_t theirs = puppet.call(SYS_userfaultfd, O_CLOEXEC | O_NONBLOCK);
  const File process(static_cast<int>(syscall(SYS_pidfd_open, puppet.pid(), 0)), "");
  File ours(static_cast<int>(syscall(SYS_pidfd_getfd, process.descriptor(), theirs, 0)), "");
  puppet.call(SYS_close, theirs);
  uffdio_api api{UFFD_API,
                 UFFD_FEATURE_EVENT_FORK | UFFD_FEATURE_EVENT_REMAP | UFFD_FEATURE_EVENT_REMOVE |
                     UFFD_FEATURE_EVENT_UNMAP,
                 0};
  uffdio_register registration{
      {range.start.value(), range.size()}, UFFDIO_REGISTER_MODE_MISSING, 0};
  REQUIRE(ioctl(ours.descriptor(), UFFDIO_API, &api) == 0);
  REQUIRE(ioctl(ours.descriptor(), UFFDIO_REGISTER, &registration) == 0);
  return ours;
}

// Workers that owe a puppet all of an arena.
struct Served {
  explicit Served(uint64_t size) : arena(puppet.map_filled(size, 1)) {
    dump(puppet.pid(), scratch / "1");
    snapshot = Snapshot::open(scratch / "1");
  }

  void start(File userfault) {
    memory =
        workers.serve(std::move(userfault), OpenSnapshot::of(snapshot.value()).data().process(0),
                      RangeSet(arena), {}, [] {});
    workers.expect_all_registered();
  }

  // Does for `range` what a tracer does before a call.
  void make_way(Range range) {
    REQUIRE(eventually([&] {
      const PageWorkers::Served open = memory.lock();
      if (!open) return true;
      open->deliver_from({&range, 1}, 8 * kPage);
      workers.retire_if_complete(open);
      return open->has_made_way({&range, 1});
    }));
  }

  // Throws if a page cannot be given.
  bool await_end() {
    return eventually([&] { return workers.check(), workers.is_idle(); });
  }

  const Scratch scratch;
  Puppet puppet;
  const Range arena;
  std::optional<Snapshot> snapshot;
  KillSwitch kill_switch;
  PageWorkers workers{kill_switch, kPage, PageWorkers::Mode::kAnswering};
  std::weak_ptr<LazyMemory> memory;
};

TEST_CASE("no page comes late to a range that way was made for", "[lazy][threads][kernels]") {
  NEEDS("root", "userfaultfd");
  Served served(2048 * kPage);
  served.start(take_away(served.puppet, served.arena));
  std::string expected = pattern(served.arena.size(), 1);
  std::mt19937_64 random(GENERATE(1, 2));
  for (int round = 0; round < 60; ++round) {
    if (round == 20) served.workers.start_filling();
    const Range part = pages(served.arena, random() % 2000, 1 + random() % 40);
    served.make_way(part);
    served.puppet.advise(part, MADV_DONTNEED);
    expected.replace(part.start - served.arena.start, part.size(), part.size(), '\0');
    served.puppet.order(kTouch, {pages(served.arena, random() % 2048).start.value()});
  }
  REQUIRE(served.await_end());
  served.workers.stop();
  CHECK(compare(served.puppet.memory(served.arena), expected) == "same");
}

TEST_CASE("an owed page that is dropped unannounced is an error", "[lazy][kernels]") {
  NEEDS("root", "userfaultfd");
  Served served(8 * kPage);
  served.start(take_away(served.puppet, served.arena));
  served.puppet.order(kStartDiscard, {served.arena.start.value(), kPage});
  CHECK(contains(check_throws(ErrorCode::kUnsupported, [&] { served.await_end(); }),
                 "a lazy restore cannot follow"));
}

TEST_CASE("a page that is there before we give it, or has no mapping, is an error", "[lazy]") {
  NEEDS("root", "userfaultfd");
  const bool is_mapped = GENERATE(true, false);
  Served served(8 * kPage);
  const Address odd = pages(served.arena, 5).start;
  File userfault = take_away(served.puppet, pages(served.arena, 0, is_mapped ? 8 : 5));
  uffdio_zeropage stray{{odd.value(), kPage}, 0, 0};
  if (is_mapped) REQUIRE(ioctl(userfault.descriptor(), UFFDIO_ZEROPAGE, &stray) == 0);
  served.start(std::move(userfault));
  served.workers.start_filling();
  CHECK(contains(check_throws(ErrorCode::kUnsupported, [&] { served.await_end(); }), hex(odd)));
}

}  // namespace
}  // namespace memimg::test
