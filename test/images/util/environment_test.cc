#include "images/util/environment.h"

#include <unistd.h>

#include "test/support/bucket.h"

namespace memimg::test {
namespace {

TEST_CASE("root keeps its cache out of the home of whoever ran sudo", "[util]") {
  NEEDS("root");
  const Scratch home;
  ScopedVariables variables({{"HOME", home.path()}, {"XDG_CACHE_HOME", ""}});
  CHECK(cache_directory() == home / ".cache");

  const std::string own = shell("unset HOME; printf %s ~root/.cache");
  REQUIRE(chown(home.path().c_str(), 1234, 1234) == 0);
  CHECK(cache_directory() == own);
  variables.set("XDG_CACHE_HOME", home / "a/b");
  CHECK(cache_directory() == own);
}

}  // namespace
}  // namespace memimg::test
