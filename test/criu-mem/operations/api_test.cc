// The library, as its users call it.
#include <thread>

#include <memimg/core.h>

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

TEST_CASE("the stored sample of format 2 opens whole", "[operations]") {
  const Specimen sample("x86_64-memimg-format2");
  for (const int level : {3, 4}) sample.check_regions(sample.level(level));
  CHECK(verify(sample.newest()).faults.empty());
  CHECK(Snapshot::open(sample.newest()).chain().size() == 4);
  memimg({"export", sample.newest(), "-o", sample / "out.tar"});
  CHECK(shell(R"(tar xOf "$1" volumes/data.tar | tar xO specimen.c)", {sample / "out.tar"}) ==
        read_file(test_data("specimen.c")));
}

TEST_CASE("a core that was to resume its target does so though it fails", "[operations]") {
  Puppet puppet;
  const Snapshot snapshot = Snapshot::open("/proc/" + puppet.id());
  CoreOptions options;
  options.resume = true;
  CHECK_THROWS_AS(write_core(snapshot, GENERATE("/dev/full", "/nowhere/core"), options), Error);
  CHECK(status_field(puppet.pid(), "TracerPid") == "0");
}

}  // namespace
}  // namespace memimg::test
