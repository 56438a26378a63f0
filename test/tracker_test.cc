// Writes that the kernel hides from a tracker.
#include <sys/socket.h>

#include "test/support/mounts.h"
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

TEST_CASE("a write is seen after mprotect has merged a grown mapping with an old one",
          "[capture]") {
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

TEST_CASE("all pages are compared in a process that has a way to pin them", "[capture]") {
  if (!machine_has("write-protection")) NEEDS("soft-dirty", "root");
  const Scratch scratch;
  Puppet puppet;
  const auto is_compared = [&](const std::string& name) {
    return contains(
        memimg_json({"dump", puppet.id(), "--live", "-D", scratch / name})["warnings"].dump(),
        "pinned");
  };
  puppet.open("/dev/null");
  puppet.call(SYS_socket, AF_INET, SOCK_STREAM, 0);
  REQUIRE_FALSE(is_compared("before"));
  SECTION("AF_XDP") {
    NEEDS("xdp");
    puppet.call(SYS_socket, AF_XDP, SOCK_RAW, 0);
    CHECK(is_compared("after"));
  }
  SECTION("AIO, which needs no descriptor") {
    puppet.call(SYS_io_setup, 1, puppet.put(std::string(8, '\0')));
    CHECK(is_compared("after"));
  }
}

TEST_CASE("a read that has pinned its buffer as a checkpoint begins is in it", "[capture]") {
  NEEDS("fuse");
  const TrackerKind kind = EACH_TRACKER();
  const ChosenTracker chosen(kind);
  if (!chosen.is_available()) return;
  const MountPoint served;
  const FuseServer server(served);
  const Scratch scratch;
  Puppet puppet;
  const Range buffer = puppet.map_filled(16 * kPage, 1);
  watch_closely(puppet, scratch.path(), 2, [&](int number, const StoreResult& result) {
    CHECK(result.tracker == kind);
    if (number == 1) {
      PuppetRequest read{kSystemCall,
                         {SYS_read, static_cast<uint64_t>(puppet.open(served / "direct")),
                          buffer.start.value(), 4096}};
      puppet.send(text_of(object_bytes(read)));
      REQUIRE(server.receive_line() == "reading");
    } else {
      CHECK(puppet.next_answer() == 4096);
      CHECK(read_memory(Snapshot::open(result.directory), Range::of(buffer.start, 4096)) ==
            std::string(4096, 'f'));
    }
  });
}

}  // namespace
}  // namespace memimg::test
