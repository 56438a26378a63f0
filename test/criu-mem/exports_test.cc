// What the shared library offers. A name that has been released must stay.
#include <set>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

TEST_CASE("the shared library exports the public interface, and nothing else", "[exports]") {
  const auto names_in = [](const std::string& text, const std::string& pattern) {
    const Words names = matches(text, pattern);
    return std::set(names.begin(), names.end());
  };
  const std::string symbols =
      output_of({"nm", "--dynamic", "--demangle", "--defined-only", built("../lib/libmemimg.so")});
  CHECK(names_in(symbols, R"([0-9a-f]+ \w ([^([\n]+).*\n)") ==
        names_in(read_file(test_data("../criu-mem/exports.txt")), R"((.+)\n)"));
}

}  // namespace
}  // namespace memimg::test
