// Writing pages as they arrive, as from a page server.
#include "images/format/page_writer.h"

#include <random>

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/operations/on_store.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

constexpr Address kFirstPage(0x10000000);

// Writes a level whose one page set is fed to it.
PageCounts write_fed(const std::string& place, const std::string& parent, PageOptions options,
                     const std::function<void(PageSetWriter&)>& feed) {
  const auto& store = local_store();
  const auto chain = parent.empty() ? nullptr : open_chain(store, parent);
  LevelWriter level(store->begin(place, Store::Mode::kCreate));
  pb::Manifest manifest;
  manifest.set_id(place);
  if (chain) {
    level.set_parent(*chain, 0);
    manifest.set_parent_id(chain->level(0).id());
  }
  PageWriter pages(level, chain ? chain->hasher() : PageHasher::with_new_key(kPage), options,
                   chain.get());
  PageSetWriter set = pages.begin_set({"1"});
  feed(set);
  pages.end_set(std::move(set));
  pages.finish(manifest);
  level.publish(manifest, Durability::kNoSync);
  return pages.counts();
}

TEST_CASE("pages that arrive in pieces of any size are stored, less those of the parent",
          "[format][threads]") {
  const PageOptions options{GENERATE(Compression::kNone, Compression::kLz4), GENERATE(false, true)};
  const Scratch scratch;
  std::mt19937 random(1);
  std::string memory = pattern(1500 * kPage, 1);
  const auto feed = [&](PageSetWriter& set) {
    for (size_t at = 0, size = 0; at < memory.size(); at += size) {
      size = std::min<size_t>((1 + random() % (at == 0 ? 1 : 700)) * kPage, memory.size() - at);
      set.add(kFirstPage + at, bytes_of(memory).subspan(at, size));
    }
  };
  CHECK(write_fed(scratch / "1", "", options, feed).stored == 1500);
  for (const size_t page : {0, 700, 1499}) memory[page * kPage] ^= 1;
  const PageCounts counts = write_fed(scratch / "2", scratch / "1", options, feed);
  CHECK(counts.stored == 3);
  CHECK(counts.in_parent == 1497);
  CHECK(compare(read_memory(Snapshot::open(scratch / "2"), Range::of(kFirstPage, memory.size())),
                memory) == "same");
  CHECK(verify(scratch / "2").faults.empty());
}

TEST_CASE("pages that arrive out of order or cut are refused, and nothing is published",
          "[format]") {
  const Scratch scratch;
  const std::string pages = pattern(2 * kPage, 1);
  const Address second =
      GENERATE(kFirstPage + kPage, kFirstPage + 2 * kPage + 1, Address(0 - kPage));
  check_throws(ErrorCode::kInvalidArgument, [&] {
    write_fed(scratch / "1", "", {}, [&](PageSetWriter& set) {
      set.add(kFirstPage, bytes_of(pages));
      set.add(second, bytes_of(pages));
    });
  });
  CHECK(list_directory(scratch.path()).empty());
}

}  // namespace
}  // namespace memimg::test
