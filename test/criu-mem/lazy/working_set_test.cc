#include "criu-mem/lazy/working_set.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

Range page_at(uint64_t address) { return Range::of(Address(address), kPage); }

TEST_CASE("a working set reads back, however an editor has saved it", "[lazy]") {
  const PagesByProcess expected{
      {7, RangeSet(std::vector<Range>{{Address(0x1000), Address(0x3000)},
                                      {Address(0xa000), Address(0xb000)}})},
      {9, RangeSet(Range{Address(0x1000), Address(0x2000)})}};
  WorkingSet used;
  for (const auto& [pid, ranges] : expected) {
    for (const Range& range : ranges) used.push_back({pid, range});
  }
  CHECK(pages_of(parse_working_set("hot", serialize_working_set(used))) == expected);
  CHECK(pages_of(parse_working_set("hot",
                                   "\xef\xbb\xbfmemimg working set 1\r\n9\t0x1000 0x2000 \r\n\r\n"
                                   "7 0xA000 0xb000\r\n7 0x2000 0x3000\r\n7 0x1000 0x2000")) ==
        expected);
  CHECK(contains(check_throws(ErrorCode::kInvalidArgument, [] { parse_working_set("hot", "7"); }),
                 "hot is not a working set"));
  CHECK(contains(check_throws(ErrorCode::kCorrupt,
                              [] { parse_working_set("hot", "memimg working set 1\n\n7 0x1000"); }),
                 "line 3 of hot"));
}

TEST_CASE("a saved working set has every page, and the first ones in their order", "[lazy]") {
  WorkingSet used;
  for (uint64_t page = 1000; page > 0; --page) used.push_back({7, page_at(page * kPage)});
  const WorkingSet back = parse_working_set("hot", serialize_working_set(used));
  CHECK(pages_of(back) == pages_of(used));
  REQUIRE((back.size() > 100 && back.size() < 500));
  CHECK(std::equal(used.begin(), used.begin() + 100, back.begin()));
}

TEST_CASE("from a server, only the start of a scattered working set is waited for", "[lazy]") {
  const PagesByProcess stored{{7, RangeSet(Range::of(Address(0), 1024 * kMiB))}};
  const WorkingSet compact{{7, Range::of(Address(0), 200 * kMiB)}, {8, Range::everything()}};
  CHECK(pages_worth_a_wait(compact, stored) == pages_of(compact));

  WorkingSet scattered;
  for (uint64_t mib = 1023; mib > 0; --mib) scattered.push_back({7, page_at(mib * kMiB)});
  const RangeSet awaited = pages_worth_a_wait(scattered, stored).at(7);
  CHECK(awaited.contains(Address(1023 * kMiB)));
  CHECK(awaited.bytes() < 100 * kPage);
  CHECK(pages_worth_a_wait(WorkingSet{{7, Range::everything()}}, stored).empty());
}

}  // namespace
}  // namespace memimg::test
