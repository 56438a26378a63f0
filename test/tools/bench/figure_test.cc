// The benchmark's spreads and verdicts.
#include "tools/bench/figure.h"

#include <sstream>

#include "test/support/harness.h"
#include "tools/bench/report.h"

namespace memimg::bench {
namespace {

Figure from_rounds(std::initializer_list<double> values) {
  Figure figure;
  for (const double value : values) figure.add(value);
  return figure;
}

TEST_CASE("a figure is its median, lowest and highest", "[bench]") {
  CHECK(format_amount(from_rounds({698, 254, 262}), "ms") == "262 ms (254 to 698)");
  CHECK(format_amount(from_rounds({4, 1, 9, 2}), "ms") == "3.0 ms (1.0 to 9.0)");
  CHECK(format_amount(61.6, "KB") == "61.6 KB");
  CHECK(format_ratio(from_rounds({0.01, 0.005, 0.25})) == "1/100 (1/200 to 0.25)");
}

TEST_CASE("a ratio is taken within each round", "[bench]") {
  // The machine's speed moves both, and the ratio of the medians would be 0.25.
  const Figure ours = from_rounds({100, 400, 50});
  CHECK(format_ratio(ours / from_rounds({200, 800, 400})) == "0.50 (0.12 to 0.50)");
  CHECK(format_ratio(ours / 100) == "1.00 (0.50 to 4.00)");
  CHECK(format_amount(ours * 2 + ours, "ms") == "300 ms (150 to 1200)");
  CHECK_THROWS(ours / from_rounds({1, 2}));
  CHECK_THROWS(ours / Figure());
}

TEST_CASE("a verdict is inconclusive where the spread covers the target", "[bench]") {
  const Figure ratio = from_rounds({0.5, 0.4, 0.7});
  CHECK(judge(ratio, 0.7) == Verdict::kMet);
  CHECK(judge(ratio, 0.6) == Verdict::kInconclusive);
  CHECK(judge(ratio, 0.4) == Verdict::kInconclusive);
  CHECK(judge(ratio, 0.39) == Verdict::kMissed);
  CHECK(judge(0.6, 0.6) == Verdict::kMet);
  CHECK(judge(0.61, 0.6) == Verdict::kMissed);
}

TEST_CASE("rows are shown as they come, and grouped by question at the end", "[bench]") {
  std::ostringstream progress;
  Report report(progress);
  report.add(Question::kDisk, {"Size", "MiB", 300, "lz4", 200, 1});
  report.add(Question::kStopped, {"Stall", "ms", from_rounds({2, 8}), "gcore", 400, 0.01});
  report.add(Question::kDisk, {"Pages", "MiB", 100, "gcore", 200});
  const std::string size = "| Size | 300 MiB | lz4: 200 MiB | 1.50 | 1.00 | **missed** |\n";
  const std::string stall =
      "| Stall | 5.0 ms (2.0 to 8.0) | gcore: 400 ms | 1/80 (1/200 to 1/50) | 1/100 | inconclusive "
      "|\n";
  const std::string pages = "| Pages | 100 MiB | gcore: 200 MiB | 0.50 |  |  |\n";
  const std::string head =
      "\n\n| Figure | memimg | Against | Ratio | Target | Verdict |\n|---|---|---|---|---|---|\n";
  CHECK(progress.str() == size + stall + pages);
  CHECK(report.markdown() == "\n## How long is my service stopped?" + head + stall +
                                 "\n## How much disk does it take?" + head + size + pages);
}

}  // namespace
}  // namespace memimg::bench
