// What a process is owed after each order of events that the kernel can report.
#include "criu-mem/lazy/ledger.h"

#include "test/support/harness.h"

namespace memimg::test {
namespace {

Range span(uint64_t start, uint64_t end) { return {Address(start), Address(end)}; }

// Two mappings, all of which is owed.
Ledger two_mappings() {
  const RangeSet both(std::vector{span(10, 20), span(30, 40)});
  return {both, both};
}

// As "start-end<origin".
std::string owed_by(Ledger ledger) {
  ledger.settle();
  std::string text;
  for (const OwedPages::Piece& piece : ledger.owed().find(Range::everything())) {
    text += fmt::format("{}-{}<{} ", piece.range.start.value(), piece.range.end.value(),
                        piece.origin.value());
  }
  return text;
}

TEST_CASE("owed pages follow a move, and go with a discard or an unmapping", "[lazy]") {
  Ledger ledger = two_mappings();
  ledger.discard(span(12, 14));
  ledger.move(span(10, 20), Address(50));
  ledger.unmap(span(10, 20));
  const Ledger child = ledger.fork();
  ledger.discard(span(58, 59));
  ledger.unmap(span(35, 51));
  CHECK(owed_by(ledger) == "30-35<30 51-52<11 54-58<14 59-60<19 ");
  CHECK(owed_by(child) == "30-40<30 50-52<10 54-60<14 ");
}

TEST_CASE("an event that comes late does not take the pages that another thread moved in",
          "[lazy]") {
  Ledger ledger = two_mappings();
  SECTION("the end of a move") {
    ledger.move(span(10, 20), Address(50));
    ledger.move(span(30, 40), Address(10));
    ledger.unmap(span(10, 20));
    ledger.unmap(span(30, 40));
    CHECK(owed_by(ledger) == "10-20<30 50-60<10 ");
  }
  SECTION("a whole move") {
    ledger.move(span(30, 40), Address(10));
    ledger.unmap(span(30, 40));
    ledger.move(span(10, 20), Address(50));
    ledger.unmap(span(10, 20));
    CHECK(owed_by(ledger) == "10-20<30 50-60<10 ");
  }
  SECTION("of addresses that a mapping had grown over") {
    ledger.move(span(30, 40), Address(20));
    ledger.unmap(span(22, 26));
    ledger.unmap(span(30, 40));
    CHECK(owed_by(ledger) == "10-20<10 20-30<30 ");
  }
  SECTION("an unmapping") {
    ledger.move(span(30, 35), Address(15));
    ledger.unmap(span(30, 35));
    ledger.unmap(span(10, 20));
    CHECK(owed_by(ledger) == "15-20<30 35-40<35 ");
  }
}

TEST_CASE("pages are followed after a move that leaves its source mapped", "[lazy]") {
  Ledger ledger = two_mappings();
  ledger.move(span(10, 20), Address(50));
  ledger.discard(span(50, 52));
  ledger.unmap(span(15, 20));
  CHECK(owed_by(ledger) == "30-40<30 52-60<12 ");
}

TEST_CASE("a move that shrinks leaves its new neighbour alone, with either size reported",
          "[lazy]") {
  Ledger ledger = two_mappings();
  ledger.move(span(10, GENERATE(20, 14)), Address(26));
  ledger.unmap(span(14, 20));
  ledger.unmap(span(10, 14));
  CHECK(owed_by(ledger) == "26-30<10 30-40<30 ");
}

}  // namespace
}  // namespace memimg::test
