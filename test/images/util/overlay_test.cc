#include "images/util/overlay.h"

#include <numeric>
#include <random>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

// Each of its addresses has the next number after the one before.
struct Numbered {
  Range range;
  uint64_t first;

  Numbered clipped(Range to) const {
    return {range.intersect(to), first + (to.start - range.start)};
  }
};

TEST_CASE("an overlay shows what painting its layers from the bottom up would", "[util]") {
  // The largest has enough items to be flattened on the way.
  const auto [size, depth] =
      GENERATE(std::pair(40, 1), std::pair(40, 3), std::pair(300, 30), std::pair(200'000, 40));
  std::mt19937_64 random(size + depth);
  for (int round = 0; round < 1 + 20'000 / size / depth; ++round) {
    std::vector<uint64_t> expected(size);
    Overlay<Numbered> overlay;
    uint64_t next = 1;
    for (int i = 0; i < depth; ++i) {
      std::vector<Numbered> layer;
      for (uint64_t at = random() % 9, length = 0;
           at + (length = 1 + random() % 7) <= expected.size();
           at += length + random() % 2 * (random() % 50)) {
        layer.push_back({Range::of(Address(at), length), next});
        for (uint64_t& number : std::span(expected).subspan(at, length)) {
          if (number == 0) number = next;
          ++next;
        }
      }
      overlay.put_below(std::move(layer));
    }
    std::vector<uint64_t> shown(size);
    Address done;
    for (const Numbered& item : std::move(overlay).flatten()) {
      if (item.range.empty() || item.range.start < std::exchange(done, item.range.end))
        FAIL("out of order");
      std::iota(&shown[item.range.start.value()], shown.data() + done.value(), item.first);
    }
    REQUIRE((shown == expected));
  }
}

}  // namespace
}  // namespace memimg::test
