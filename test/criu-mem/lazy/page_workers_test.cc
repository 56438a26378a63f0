// Serving a real userfaultfd, with no CRIU.
#include "criu-mem/lazy/page_workers.h"

#include <linux/userfaultfd.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <memimg/checkpoint.h>

#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/util/socket.h"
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

TEST_CASE("a process that changes its memory while it is served ends up as its twin does",
          "[lazy][threads][kernels]") {
  NEEDS("root", "userfaultfd");
  const Scratch scratch;
  Puppet puppet;
  Puppet twin;
  const Range arena = puppet.map_filled(2048 * kPage, 1);
  REQUIRE(twin.map_filled(arena.size(), 1) == arena);
  dump(puppet.pid(), scratch / "1");
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  KillSwitch kill_switch;
  PageWorkers workers(kill_switch, kPage, PageWorkers::Mode::kAnswering);
  workers.serve(take_away(puppet, arena), OpenSnapshot::of(snapshot).data().process(0),
                Ledger(RangeSet(arena), RangeSet(arena)));

  std::mt19937_64 random(GENERATE(1, 2));
  const auto mutate_both = [&](int times) {
    while (times-- > 0) {
      std::mt19937_64 same = random;
      twin.mutate(arena, same);
      puppet.mutate(arena, random);
    }
  };
  mutate_both(20);
  const int child = puppet.fork_filling();
  const int twins_child = twin.fork_filling();
  mutate_both(10);
  workers.start_filling();
  mutate_both(20);
  REQUIRE(eventually([&] { return workers.check(), workers.is_idle(); }));
  workers.stop();
  CHECK(compare(puppet.memory(arena), twin.memory(arena)) == "same");
  CHECK(compare(memory_of(child, arena), memory_of(twins_child, arena)) == "same");
}

TEST_CASE("a child keeps the pages that another thread had only begun to discard",
          "[lazy][kernels]") {
  NEEDS("root", "userfaultfd");
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map_filled(8 * kPage, 1);
  dump(puppet.pid(), scratch / "1");
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  File userfault = take_away(puppet, arena);
  puppet.order(kStartDiscard, {arena.start.value(), arena.size()});
  REQUIRE(eventually([&] { return await_input({userfault.descriptor()}); }));
  KillSwitch kill_switch;
  PageWorkers workers(kill_switch, kPage, PageWorkers::Mode::kAnswering);
  std::jthread once_both_wait([&] {
    eventually(
        [&] { return contains(try_read_proc(puppet.pid(), "wchan").value_or(""), "userfaultfd"); });
    workers.serve(std::move(userfault), OpenSnapshot::of(snapshot).data().process(0),
                  Ledger(RangeSet(arena), RangeSet(arena)));
  });
  const int child = puppet.fork_filling();
  once_both_wait.join();
  workers.start_filling();
  REQUIRE(eventually([&] { return workers.check(), workers.is_idle(); }));
  workers.stop();
  CHECK(compare(memory_of(child, arena), pattern(arena.size(), 1)) == "same");
}

TEST_CASE("a page that is there before we give it, or has no mapping, is an error", "[lazy]") {
  NEEDS("root", "userfaultfd");
  const bool is_mapped = GENERATE(true, false);
  const Scratch scratch;
  Puppet puppet;
  const Range arena = puppet.map_filled(8 * kPage, 1);
  dump(puppet.pid(), scratch / "1");
  const Snapshot snapshot = Snapshot::open(scratch / "1");
  File userfault = take_away(puppet, pages(arena, 0, is_mapped ? 8 : 5));
  uffdio_zeropage stray{{pages(arena, 5).start.value(), kPage}, 0, 0};
  if (is_mapped) REQUIRE(ioctl(userfault.descriptor(), UFFDIO_ZEROPAGE, &stray) == 0);
  KillSwitch kill_switch;
  PageWorkers workers(kill_switch, kPage, PageWorkers::Mode::kAnswering);
  workers.serve(std::move(userfault), OpenSnapshot::of(snapshot).data().process(0),
                Ledger(RangeSet(arena), RangeSet(arena)));
  workers.start_filling();
  const std::string message = check_throws(ErrorCode::kUnsupported, [&] {
    eventually([&] { return workers.check(), workers.is_idle(); });
  });
  CHECK(contains(message, hex(pages(arena, 5).start)));
}

}  // namespace
}  // namespace memimg::test
