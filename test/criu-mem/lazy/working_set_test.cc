#include "criu-mem/lazy/working_set.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

TEST_CASE("a working set reads back, however an editor has saved it", "[lazy]") {
  const PagesByProcess expected{
      {7, RangeSet(std::vector<Range>{{Address(0x1000), Address(0x3000)},
                                      {Address(0xa000), Address(0xb000)}})},
      {9, RangeSet(Range{Address(0x1000), Address(0x2000)})}};
  CHECK(parse_working_set("hot", serialize_working_set(expected)) == expected);
  CHECK(parse_working_set("hot",
                          "\xef\xbb\xbfmemimg working set 1\r\n9\t0x1000 0x2000 \r\n\r\n"
                          "7 0xA000 0xb000\r\n7 0x2000 0x3000\r\n7 0x1000 0x2000") == expected);
  CHECK(contains(check_throws(ErrorCode::kInvalidArgument, [] { parse_working_set("hot", "7"); }),
                 "hot is not a working set"));
  CHECK(contains(check_throws(ErrorCode::kCorrupt,
                              [] { parse_working_set("hot", "memimg working set 1\n\n7 0x1000"); }),
                 "line 3 of hot"));
}

}  // namespace
}  // namespace memimg::test
