// Every form of pagemap, written byte by byte from CRIU's field numbers.
#include <lz4.h>

#include <memimg/checkpoint.h>

#include "test/support/puppet.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

constexpr uint64_t kSmallPage = 4096;
constexpr uint64_t kBase = 0x10000000;
enum Flags { kParent = 1, kLazy = 2, kPresent = 4, kAligned = 8 };

Wire entry(uint64_t first_page, uint64_t count) {
  return Wire().number(1, kBase + first_page * kSmallPage).number(2, count);
}
Range at(uint64_t first_page, uint64_t count = 1) {
  return Range::of(Address(kBase + first_page * kSmallPage), count * kSmallPage);
}

// A pre-dump of process 7: the least that is a level.
void write_level(const std::string& directory, const std::vector<Wire>& entries,
                 const std::string& stored, const std::string& parent = "") {
  REQUIRE(mkdir(directory.c_str(), 0700) == 0);
  write_file(directory + "/inventory.img", "\x16\x31\x31\x58" + Wire().number(1, 2).record());
  std::string pagemap = "\x19\x43\x56\x54\x25\x40\x08\x56" + Wire().number(1, 5).record();
  for (const Wire& each : entries) pagemap += each.record();
  write_file(directory + "/pagemap-7.img", pagemap);
  write_file(directory + "/pages-5.img", stored);
  if (!parent.empty()) REQUIRE(symlink(parent.c_str(), (directory + "/parent").c_str()) == 0);
}

std::string lz4(const std::string& plain) {
  std::string packed(LZ4_compressBound(static_cast<int>(plain.size())), '\0');
  packed.resize(LZ4_compress_default(plain.data(), packed.data(), static_cast<int>(plain.size()),
                                     static_cast<int>(packed.size())));
  return packed;
}

TEST_CASE("entries of every CRIU release chain together", "[format]") {
  const Scratch scratch;
  const std::string old = pattern(4 * kSmallPage, 1);
  const std::string fresh = pattern(kSmallPage, 3);
  write_level(scratch / "1", {entry(0, 4)}, old);
  write_level(scratch / "2", {entry(0, 1).number(3, 1), entry(1, 3).number(3, 1)}, "", "../1");
  write_level(scratch / "3",
              {entry(0, 0).number(4, kParent).number(5, 2), entry(2, 1).number(4, kLazy | kPresent),
               entry(3, 1).number(4, kParent).number(999, 1), entry(4, 1).number(4, kLazy)},
              fresh, scratch / "2");
  memimg({"flatten", scratch / "3", "-D", scratch / "flat"});
  for (const std::string name : {"3", "flat"}) {
    const Snapshot snapshot = Snapshot::open(scratch / name);
    CHECK(compare(read_memory(snapshot, at(0, 4)),
                  old.substr(0, 2 * kSmallPage) + fresh + old.substr(3 * kSmallPage)) == "same");
    CHECK(
        contains(check_throws(ErrorCode::kMissingMemory, [&] { read_memory(snapshot, at(3, 2)); }),
                 "0x10004000 is missing: CRIU left it to a lazy"));
  }
}

TEST_CASE("both LZ4 layouts are read", "[format]") {
  const bool early = GENERATE(false, true);
  const Scratch scratch;
  const std::string soft = pattern(2 * kSmallPage, 2);
  const std::string hard = pattern(2 * kSmallPage, 3);
  const std::string tail = pattern(kSmallPage, 4);
  const std::vector<uint64_t> sizes{lz4(soft).size(), 0, hard.size(), lz4(tail).size()};
  std::string stored = lz4(soft) + hard + lz4(tail);
  Wire blocks = entry(0, 7).number(4, kPresent);
  early ? blocks.packed(6, sizes).number(7, stored.size()).number(8, 2)
        : blocks.bytes(6, Wire().packed(1, sizes).number(2, stored.size()).number(3, 2).message());
  stored.resize(round_up(stored.size(), kSmallPage));
  write_level(scratch / "1", {blocks, entry(7, 2).number(4, kPresent | kAligned)}, stored + hard);

  const Snapshot snapshot = Snapshot::open(scratch / "1");
  const std::string expected = soft + std::string(2 * kSmallPage, '\0') + hard + tail + hard;
  CHECK(compare(read_memory(snapshot, at(0, 9)), expected) == "same");
  for (uint64_t offset = 1; offset < expected.size() - 5000; offset += 3001) {
    CHECK(compare(read_memory(snapshot, Range::of(Address(kBase + offset), 5000)),
                  expected.substr(offset, 5000)) == "same");
  }
}

TEST_CASE("what --compress writes is CRIU's block layout", "[format]") {
  const Scratch scratch;
  const std::string plain = pattern(20 * kSmallPage, 2);
  write_level(scratch / "1", {entry(0, 20)}, plain);
  memimg({"import", scratch / "1", "-D", scratch / "2", "--compress"});
  const std::string first = lz4(plain.substr(0, 16 * kSmallPage));
  const std::string stored = read_file(scratch / "2/pages-1.img");
  std::string expanded(16 * kSmallPage, '\0');
  const std::string list = Wire()
                               .packed(1, {first.size(), stored.size() - first.size()})
                               .number(2, stored.size())
                               .number(3, 16)
                               .message();
  CHECK(contains(read_file(scratch / "2/pagemap-7.img"),
                 entry(0, 20).number(4, kPresent).number(5, 20).bytes(6, list).message()));
  CHECK(LZ4_decompress_safe(stored.data(), expanded.data(), static_cast<int>(first.size()),
                            static_cast<int>(expanded.size())) == 65536);
  CHECK(compare(expanded, plain.substr(0, expanded.size())) == "same");
  CHECK(contains(read_file(scratch / "2/inventory.img"),
                 Wire().number(1, 3).number(15, 1).number(16, 65536).message()));
}

TEST_CASE("an entry shorter than a block declares the inventory's block size", "[format]") {
  const Scratch scratch;
  write_level(scratch / "1", {entry(0, 3)}, pattern(3 * kSmallPage, 2));
  memimg({"import", scratch / "1", "-D", scratch / "2", "--compress"});
  const uint64_t size = read_file(scratch / "2/pages-1.img").size();
  CHECK(contains(read_file(scratch / "2/pagemap-7.img"),
                 Wire().packed(1, {size}).number(2, size).number(3, 16).message()));
}

TEST_CASE("the page size is the image's own", "[format]") {
  const Scratch scratch;
  const std::string plain = pattern(128 * kKiB, 1);
  write_level(scratch / "1", {entry(0, 2)}, plain);
  memimg({"flatten", scratch / "1", "-D", scratch / "2"});
  CHECK(memimg_json({"info", scratch / "2"})["page_size"] == 64 * kKiB);
  CHECK(compare(read_memory(Snapshot::open(scratch / "2"), at(0, 32)), plain) == "same");
}

TEST_CASE("a pagemap that cannot be right is refused", "[format]") {
  const auto blocks = [](const std::vector<uint64_t>& sizes, uint64_t total, uint64_t per_block) {
    return entry(0, 1)
        .number(4, kPresent)
        .bytes(6, Wire().packed(1, sizes).number(2, total).number(3, per_block).message());
  };
  const std::vector<std::pair<std::vector<Wire>, std::string>> cases{
      {{entry(1, 1), entry(0, 1)}, "out of order"},
      {{Wire().number(1, 1).number(2, 1)}, "page boundary"},
      {{entry(0, 1).number(5, UINT64_MAX / 2)}, "top of memory"},
      {{entry(0, 1).number(5, uint64_t{1} << 40)}, "larger than any real"},
      {{entry(0, 1).number(4, kPresent | kParent)}, "both"},
      {{entry(0, 1).number(4, kParent)}, "parent that lacks it"},
      {{entry(0, 3)}, "pages-5.img is damaged"},
      {{blocks({5000}, 5000, 1)}, "larger than its pages"},
      {{blocks({10}, 11, 1)}, "add up"},
      {{blocks({10}, 10, 1 << 20)}, "block size"},
      {{blocks({10}, 10, 1)}, "not valid"},
  };
  for (const auto& [entries, phrase] : cases) {
    const Scratch scratch;
    write_level(scratch / "1", entries, pattern(kSmallPage, 1));
    check_refused({"read", scratch / "1", "0x10000000", "1"}, phrase);
  }
}

TEST_CASE("a chain 1,000 deep opens under ulimit -n 256", "[format]") {
  const Scratch scratch;
  constexpr uint64_t kDepth = 1000;
  std::string expected = pattern((kDepth + 1) * kSmallPage, 1);
  write_level(scratch / "0", {entry(0, kDepth + 1)}, expected);
  for (uint64_t level = 1; level < kDepth; ++level) {
    expected.replace(level * kSmallPage, kSmallPage, pattern(kSmallPage, level + 1));
    write_level(scratch / std::to_string(level),
                {entry(0, level).number(4, kParent), entry(level, 1),
                 entry(level + 1, kDepth - level).number(4, kParent)},
                pattern(kSmallPage, level + 1), fmt::format("../{}", level - 1));
  }
  CHECK(compare(shell(R"(ulimit -n 256; "$1" read "$2" 0x10000000 "$3" --raw)",
                      {built("memimg"), scratch / "999", std::to_string(expected.size())}),
                expected) == "same");
}

}  // namespace
}  // namespace memimg::test
