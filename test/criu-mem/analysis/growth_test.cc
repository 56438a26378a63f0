#include "criu-mem/analysis/growth.h"

#include "criu-mem/analysis/heat_map.h"
#include "test/support/harness.h"

namespace memimg::test {
namespace {

Range mebibytes(uint64_t start, uint64_t end) {
  return {Address(start * kMiB), Address(end * kMiB)};
}

// The series of nameless mappings that are all in use.
std::vector<Growth::Series> growth_of(const std::vector<std::vector<Range>>& levels) {
  Growth growth;
  for (const std::vector<Range>& ranges : levels) {
    std::vector<Mapping> mappings(ranges.size());
    for (size_t i = 0; i < ranges.size(); ++i) mappings[i].range = ranges[i];
    growth.add({mappings, RangeSet(ranges), {}});
  }
  return std::move(growth).finish();
}

TEST_CASE("mappings that merge, split or move have not grown by that", "[analysis]") {
  const std::vector<std::vector<Range>> levels = GENERATE(values<std::vector<std::vector<Range>>>({
      {{mebibytes(10, 14), mebibytes(15, 19)}, {mebibytes(10, 19)}},
      {{mebibytes(10, 18)}, {mebibytes(10, 12), mebibytes(12, 19)}},
      {{mebibytes(10, 18)}, {mebibytes(40, 49)}},
  }));
  const std::vector<Growth::Series> series = growth_of(levels);
  REQUIRE(series.size() == 1);
  CHECK(series[0].sizes(2)[0].held == 8 * kMiB);
  CHECK(series[0].growth().held == kMiB);
}

TEST_CASE("a heat map has each change at its address and level", "[analysis]") {
  HeatMap heat;
  for (const Range changed :
       {mebibytes(0, 999), mebibytes(1, 3), mebibytes(500, 501), mebibytes(2, 4)})
    heat.add({{}, {}, RangeSet(changed)});
  const std::vector<HeatMap::Row> rows = heat.rows(2, 4, 4096);
  REQUIRE(rows.size() == 2);
  CHECK(rows[0].start == Address(kMiB));
  CHECK(rows[0].changed == std::vector<float>{1, 1, 0, 0.5});
  CHECK(rows[1].start == Address(3 * kMiB));
  CHECK(rows[1].changed == std::vector<float>{1, 0, 0.5, 0.5});
  CHECK(heat.rows(2, 2, 4096)[0].changed == std::vector<float>{1, 0.25});
}

}  // namespace
}  // namespace memimg::test
