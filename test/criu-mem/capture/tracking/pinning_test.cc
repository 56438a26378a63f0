// Writes to pinned pages, which take no fault.
#include <linux/io_uring.h>
#include <sys/socket.h>

#include "test/support/mounts.h"
#include "test/support/tracking.h"

namespace memimg::test {
namespace {

// An io_uring in a puppet, with one registered buffer.
class PinningRing {
 public:
  PinningRing(Puppet& puppet, Range buffer) : puppet_(puppet), buffer_(buffer) {
    const Address at = puppet.put(text_of(object_bytes(parameters_)));
    ring_ = static_cast<int>(puppet.call(SYS_io_uring_setup, 1, at));
    parameters_ = load<io_uring_params>(puppet.memory(Range::of(at, sizeof parameters_)), 0);
    queue_ = map_part(IORING_OFF_SQ_RING);
    entries_ = map_part(IORING_OFF_SQES);
    iovec pinned{pointer_to(buffer.start.value()), buffer.size()};
    puppet.call(SYS_io_uring_register, ring_, IORING_REGISTER_BUFFERS,
                puppet.put(text_of(object_bytes(pinned))), 1);
  }

  // Has the kernel write to the pinned pages, wherever they are mapped by now.
  void fill_buffer(uint64_t seed) {
    write_file(scratch_ / "input", pattern(buffer_.size(), seed));
    io_uring_sqe request{};
    request.opcode = IORING_OP_READ_FIXED;
    request.fd = puppet_.open(scratch_ / "input");
    request.addr = buffer_.start.value();
    request.len = buffer_.size();
    copy_in(entries_, request);
    copy_in(queue_ + parameters_.sq_off.tail, ++requests_);
    copy_in(queue_ + parameters_.cq_off.head, requests_ - 1);
    puppet_.call(SYS_io_uring_enter, ring_, 1, 1, IORING_ENTER_GETEVENTS, 0, 0);
  }

  void unpin() const {
    puppet_.call(SYS_io_uring_register, ring_, IORING_UNREGISTER_BUFFERS, 0, 0);
  }

 private:
  Address map_part(uint64_t offset) const {
    return Address(
        puppet_.call(SYS_mmap, 0, kPage, PROT_READ | PROT_WRITE, MAP_SHARED, ring_, offset));
  }

  // The rings cannot be written through /proc, so the puppet reads what goes there from a file.
  void copy_in(Address to, auto value) const {
    write_file(scratch_ / "value", text_of(object_bytes(value)));
    puppet_.call(SYS_pread64, puppet_.open(scratch_ / "value"), to, sizeof value, 0);
  }

  Scratch scratch_;
  Puppet& puppet_;
  Range buffer_;
  io_uring_params parameters_{};
  int ring_ = -1;
  Address queue_;
  Address entries_;
  uint32_t requests_ = 0;
};

TEST_CASE("a write to a pinned page, which no tracker sees, is in the next checkpoint",
          "[tracking][kernels]") {
  NEEDS("io_uring");
  const Disabled disabled(GENERATE("", "bpf"));
  const int advice = GENERATE(MADV_NOHUGEPAGE, MADV_HUGEPAGE);
  const Scratch scratch;
  Puppet puppet;
  const Range original = puppet.map(4 * kMiB);
  puppet.advise(original, advice);
  puppet.fill(original, 1);
  Range range = original;
  // Across two huge pages, so that it has the first frame of one and the last of another.
  const uint64_t first = 2 * kMiB / kPage - 2;
  std::optional<PinningRing> ring;
  if (GENERATE(false, true)) ring.emplace(puppet, pages(range, first, 4));

  uint64_t seed = 1;
  watch_closely(puppet, scratch.path(), 7, [&](int number, const StoreResult& result) {
    CAPTURE(advice, number);
    check_is_current(result, puppet, range);
    if (seed > 1) REQUIRE(puppet.memory(pages(range, first, 4)) == pattern(4 * kPage, seed));
    if (!ring) ring.emplace(puppet, pages(range, first, 4));
    if (number == 3) {
      range = puppet.map(original.size());
      puppet.call(SYS_mremap, original.start, range.size(), range.size(),
                  MREMAP_MAYMOVE | MREMAP_FIXED, range.start);
    }
    if (number <= 5) ring->fill_buffer(seed += 2);
    if (number == 5) ring->unpin();
  });
}

TEST_CASE("a freeze compares the pages that are pinned, and not the rest", "[tracking][kernels]") {
  NEEDS("io_uring", "root", "btf");
  if (!machine_has("write-protection")) NEEDS("soft-dirty");
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(32 * kMiB);
  // Linux counts the mappings of a huge page in one place only since 6.10.
  puppet.advise(range, machine_has("write-protection") && GENERATE(false, true) ? MADV_HUGEPAGE
                                                                                : MADV_NOHUGEPAGE);
  puppet.fill(range, 1);
  const Range buffer = Range::of(range.start + 4 * kMiB, 2 * kMiB);
  const PinningRing ring(puppet, buffer);
  const WatchedDump dump = dump_closely(puppet, scratch / "1");
  CHECK(dump.result.warnings == Words{});
  CHECK(dump.read_while_frozen >= buffer.size());
  CHECK(dump.read_while_frozen < range.size() / 4);
  check_is_current(dump.result, puppet, range);
}

TEST_CASE("without BPF, all pages are compared in a process that has a way to pin them",
          "[tracking][kernels]") {
  if (!machine_has("write-protection")) NEEDS("soft-dirty", "root");
  const Disabled disabled("bpf");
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

TEST_CASE("a way to pin pages counts though it is gone by the end of the copy",
          "[tracking][kernels]") {
  if (!machine_has("write-protection")) NEEDS("soft-dirty", "root");
  const Disabled disabled("bpf");
  const Scratch scratch;
  Puppet puppet;
  const Range context = puppet.map(kPage);
  bool has_context = false;
  WatchOptions options;
  options.dump.capture.timeout = std::chrono::seconds(60);
  options.every = {};
  options.count = 2;
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    const bool is_first = result.directory.ends_with("1");
    CHECK(contains(Json(result.warnings).dump(), "pinned") == !is_first);
    if (is_first) puppet.call(SYS_io_setup, 1, context.start);
    has_context = is_first;
  };
  // The audit reports its progress too, and is over once the next level has been begun.
  options.dump.store.progress = [&](uint64_t /*done*/, uint64_t /*total*/) {
    if (status_of(scratch / ".000002.partial") && std::exchange(has_context, false))
      puppet.call(SYS_io_destroy, load<uint64_t>(puppet.memory(context), 0));
    return true;
  };
  watch(puppet.pid(), scratch.path(), options);
}

TEST_CASE("a read that has pinned its buffer as a checkpoint begins is in it",
          "[tracking][kernels]") {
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
