// Range arithmetic, against a model that keeps one value for each address.
#include <bitset>
#include <random>

#include "images/runs/backings.h"
#include "test/support/harness.h"

namespace memimg::test {
namespace {

constexpr size_t kSize = 64;
using Bits = std::bitset<kSize>;

Range random_range(std::mt19937& random, Address base) {
  const uint64_t start = random() % kSize;
  return Range::of(base + start, random() % std::min<uint64_t>(12, kSize - start + 1));
}

std::pair<RangeSet, Bits> random_set(std::mt19937& random, Address base) {
  RangeSet set;
  Bits bits;
  for (uint32_t i = random() % 8; i > 0; --i) {
    const Range range = random_range(random, base);
    set.add(range);
    for (Address at = range.start; at < range.end; at += 1) bits.set(at - base);
  }
  return {set, bits};
}

Bits bits_of(const RangeSet& set, Address base) {
  Bits bits;
  for (size_t i = 0; i < kSize; ++i) bits[i] = set.contains(base + i);
  // One range for each stretch: none is empty, and none touches the next.
  REQUIRE(static_cast<size_t>(set.end() - set.begin()) == (bits & ~(bits << 1)).count());
  REQUIRE(set.bytes() == bits.count());
  return bits;
}

TEST_CASE("sets of ranges act as sets, at both ends of the address space", "[runs]") {
  const Address base(GENERATE(uint64_t{0}, UINT64_MAX - kSize));
  std::mt19937 random(1);
  for (int i = 0; i < 1000; ++i) {
    const auto [a, a_bits] = random_set(random, base);
    const auto [b, b_bits] = random_set(random, base);
    REQUIRE(bits_of(a | b, base) == (a_bits | b_bits));
    REQUIRE(bits_of(a & b, base) == (a_bits & b_bits));
    REQUIRE(bits_of(a - b, base) == (a_bits & ~b_bits));
  }
}

TEST_CASE("layered runs read as the topmost says, and name the first gap", "[runs]") {
  const Address base(GENERATE(uint64_t{0}, UINT64_MAX - kSize));
  const std::string alphabet = "abcdefghijklmnopqrstuvwxyz";
  const StringBacking backing(alphabet);
  std::mt19937 random(2);
  RunMap runs;
  std::string model(kSize, '?');
  for (int i = 0; i < 2000; ++i) {
    const Range range = random_range(random, base);
    const uint64_t offset = random() % 14;
    const Run run = offset == 0   ? Run::missing(range, MissingReason::kLazy)
                    : offset == 1 ? Run::zero(range)
                                  : Run::stored(range, backing, offset);
    runs = RunMap(run).over(runs);
    model.replace(range.start - base, range.size(),
                  offset > 1 ? alphabet.substr(offset, range.size())
                             : std::string(range.size(), offset == 0 ? '?' : '\0'));

    const Range asked = random_range(random, base);
    const std::string expected = model.substr(asked.start - base, asked.size());
    std::string actual(asked.size(), '-');
    const auto read = [&] { runs.read(asked.start, writable_bytes_of(actual)); };
    if (const size_t gap = expected.find('?'); gap != std::string::npos) {
      REQUIRE(contains(check_throws(ErrorCode::kMissingMemory, read),
                       hex(asked.start + gap) + " is missing"));
    } else {
      read();
      REQUIRE(actual == expected);
    }
  }
}

}  // namespace
}  // namespace memimg::test
