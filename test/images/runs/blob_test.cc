// Writing files of this machine.
#include "images/runs/blob.h"

#include <sys/mman.h>

#include "images/util/buffer.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("a file is the same whether or not its writes go through the cache", "[runs]") {
  constexpr uint64_t kSize = 4 * kMiB;
  const Scratch scratch;
  const std::string path = scratch / "pages";
  const File file = File::open(path, O_RDWR | O_CREAT);
  NEEDS_AS_TRIED("local-disk", file.reserve(0, kSize));
  WritableFile writable(File::duplicate(file.descriptor(), path));
  writable.bypass_cache_below(kSize / 2);

  const std::string expected = pattern(kSize, 1);
  const Buffer source(kSize);
  std::ranges::copy(bytes_of(expected), source.bytes().begin());
  // Out of order, and with two below the limit that are not whole pages.
  const std::vector<std::pair<uint64_t, uint64_t>> pieces{
      {3 * kMiB + 7, kSize},    {0, kMiB},        {kMiB + 5, kMiB + kPage},
      {kMiB + kPage, 3 * kMiB}, {kMiB, kMiB + 5}, {3 * kMiB, 3 * kMiB + 7}};
  for (const auto& [start, end] : pieces)
    writable.write(start, source.bytes().subspan(start, end - start));

  std::vector<unsigned char> is_cached(kSize / kPage);
  void* mapping = mmap(nullptr, kSize, PROT_READ, MAP_SHARED, file.descriptor(), 0);
  REQUIRE(mincore(mapping, kSize, is_cached.data()) == 0);
  munmap(mapping, kSize);
  CHECK(is_cached.front() == 0);
  CHECK(is_cached.back() == 1);
  CHECK(compare(read_file(path), expected) == "same");
}

}  // namespace
}  // namespace memimg::test
