// The library, as its users call it.
#include <thread>

#include <memimg/core.h>
#include <memimg/memimg.h>

#include "images/util/buffer.h"
#include "test/support/debuggers.h"
#include "test/support/recording.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

TEST_CASE("many threads read one snapshot", "[operations][threads]") {
  Recording recording(600);
  recording.take_chain(
      4, storing(GENERATE(Compression::kNone, Compression::kZstd), /*share_pages=*/true));
  const Memory memory = Snapshot::open(recording.path("4")).memory();
  const std::string& expected = recording.expected["4"];
  std::atomic<int> wrong = 0;
  {
    std::vector<std::jthread> readers(8);
    for (std::jthread& reader : readers) {
      reader = std::jthread([&, random = std::mt19937_64(recording.random())]() mutable {
        for (int i = 0; i < 500; ++i) {
          std::string bytes(random() % 20'000, '?');
          const uint64_t offset = random() % (expected.size() - bytes.size());
          memory.read(recording.arena.start + offset, writable_bytes_of(bytes));
          if (expected.compare(offset, bytes.size(), bytes) != 0) ++wrong;
        }
      });
    }
  }
  CHECK(wrong == 0);
}

TEST_CASE("fill touches only the pages that have data, and returns the gaps",
          "[operations][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map(2048 * kPage);
  puppet.fill(pages(range, 1000, 1000), 1);
  dump(puppet.pid(), scratch / "1");
  const Buffer mapping(range.size() + kPage);
  madvise(mapping.bytes().data(), mapping.bytes().size(), MADV_NOHUGEPAGE);
  CHECK(Snapshot::open(scratch / "1").memory().fill(range.start, mapping.bytes()) ==
        std::vector{pages(range, 2048)});
  std::vector<unsigned char> resident(2049);
  REQUIRE(mincore(mapping.bytes().data(), mapping.bytes().size(), resident.data()) == 0);
  CHECK(std::ranges::count(resident, 1) == 1000);
  CHECK(compare(text_of(mapping.bytes().first(range.size())), puppet.memory(range)) == "same");
}

TEST_CASE("a snapshot of a running process holds it until resumed, from any thread",
          "[operations][threads]") {
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  const Snapshot snapshot = Snapshot::open("/proc/" + puppet.id());
  CHECK(state_of(puppet.pid()) == 't');
  CHECK(compare(read_memory(snapshot, range), pattern(kPage, 1)) == "same");
  std::jthread([&] { snapshot.resume(); }).join();
  puppet.fill(range, 3);
  check_throws(ErrorCode::kInvalidArgument, [&] { read_memory(snapshot, range); });
}

TEST_CASE("the C interface dumps, lists, reads and exports", "[operations][threads]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(4 * kMiB, 1);
  memimg_dump_options options{sizeof options, nullptr, MEMIMG_DUMP_LIVE,
                              MEMIMG_LZ4,     nullptr, nullptr};
  options.progress = [](void* /*context*/, uint64_t /*done*/, uint64_t /*total*/) { return 0; };
  CHECK(memimg_dump(puppet.pid(), (scratch / "1").c_str(), &options) == MEMIMG_CANCELLED);
  options.size = offsetof(memimg_dump_options, progress);  // As a caller built before that field.
  REQUIRE(memimg_dump(puppet.pid(), (scratch / "1").c_str(), &options) == MEMIMG_OK);

  memimg_snapshot* snapshot = nullptr;
  CHECK(memimg_open((scratch / "2").c_str(), nullptr, &snapshot) == MEMIMG_NOT_FOUND);
  CHECK(contains(memimg_last_error(), scratch / "2"));
  REQUIRE(memimg_open((scratch / "1").c_str(), nullptr, &snapshot) == MEMIMG_OK);
  const std::unique_ptr<memimg_snapshot, decltype(&memimg_close)> closer(snapshot, memimg_close);
  const memimg_process* processes = nullptr;
  const memimg_thread* threads = nullptr;
  const memimg_mapping* mappings = nullptr;
  const memimg_extent* extents = nullptr;
  size_t count = 0;
  REQUIRE(memimg_processes(snapshot, &processes, &count) == MEMIMG_OK);
  REQUIRE(memimg_threads(snapshot, 0, &threads, &count) == MEMIMG_OK);
  REQUIRE(memimg_extents(snapshot, 0, &extents, &count) == MEMIMG_OK);
  REQUIRE(memimg_mappings(snapshot, puppet.pid(), &mappings, &count) == MEMIMG_OK);
  CHECK(count == occurrences(proc_file(puppet.pid(), "maps"), "\n"));
  CHECK(std::string(processes[0].name) == "puppet");
  CHECK(threads[0].tid == puppet.pid());
  CHECK(std::tuple(mappings[0].start, mappings[0].flags) ==
        std::tuple(range.start.value(), MEMIMG_READ | MEMIMG_WRITE));
  CHECK(std::tuple(extents[0].end, extents[0].kind) ==
        std::tuple(range.end.value(), MEMIMG_STORED));

  std::string bytes(range.size() + 1, '\0');
  CHECK(memimg_fill(snapshot, 0, range.start.value(), bytes.data(), bytes.size()) ==
        MEMIMG_MISSING_MEMORY);
  CHECK(compare(bytes, pattern(range.size(), 1) + '\0') == "same");
  CHECK(memimg_read(snapshot, 0, range.start.value() + 8, bytes.data(), 8) == MEMIMG_OK);
  CHECK(load<uint64_t>(bytes, 0) == pattern_word(1, 1));
  CHECK(memimg_read(nullptr, 0, 0, bytes.data(), 1) == MEMIMG_INVALID_ARGUMENT);
  REQUIRE(memimg_write_core(snapshot, 0, (scratch / "core").c_str(), nullptr) == MEMIMG_OK);
  CHECK(compare(CoreFile(scratch / "core").read(range), pattern(range.size(), 1)) == "same");
}

TEST_CASE("in the C interface, a process stays frozen through a slim core", "[operations]") {
  const Scratch scratch;
  Puppet puppet;
  const Range range = puppet.map_filled(kPage, 1);
  memimg_snapshot* snapshot = nullptr;
  REQUIRE(memimg_open(puppet.id().c_str(), nullptr, &snapshot) == MEMIMG_OK);
  const memimg_core_options options{sizeof options, MEMIMG_CORE_SLIM, 0, 0, nullptr, nullptr};
  CHECK(memimg_write_core(snapshot, 0, (scratch / "core").c_str(), &options) == MEMIMG_OK);
  CHECK(state_of(puppet.pid()) == 't');
  uint64_t word = 0;
  CHECK(memimg_read(snapshot, 0, range.start.value(), &word, sizeof word) == MEMIMG_OK);
  CHECK(word == pattern_word(1, 0));
  memimg_close(snapshot);
  CHECK(puppet.call(SYS_getpid) == puppet.pid());
}

TEST_CASE("the lazy-restore example serves pages on demand", "[operations]") {
  NEEDS("userfaultfd");
  Recording recording(256);
  recording.take_chain(2, storing(Compression::kLz4));
  const Outcome outcome =
      run({built("lazy_restore"), recording.path("2"), hex(pages(recording.arena, 5).start + 16),
           std::to_string(2 * kPage)});
  CHECK(compare(outcome.out, recording.expected["2"].substr(5 * kPage + 16, 2 * kPage)) == "same");
  CHECK(contains(outcome.err, "loaded 3 of 256 pages"));
}

TEST_CASE("the stored sample of format 1 opens whole", "[operations]") {
  const Specimen sample("x86_64-memimg-format1");
  sample.check_regions(sample.newest());
  CHECK(verify(sample.newest()).faults.empty());
  const Snapshot snapshot = Snapshot::open(sample.newest());
  CHECK(snapshot.chain().size() == 4);
  CHECK(snapshot.process().threads.size() == 3);
  CHECK(memimg({"info", sample.newest(), "--attachment", "specimen.c"}) ==
        read_file(test_data("specimen.c")));
  memimg({"core", sample.newest(), "-o", sample / "core"});
  CHECK(sha256(CoreFile(sample / "core").read(sample.regions()[5].range)) ==
        sample.regions()[5].sha256);
}

}  // namespace
}  // namespace memimg::test
