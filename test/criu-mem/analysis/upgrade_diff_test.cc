#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("a file that is replaced on disk is the same mapping in a diff", "[analysis]") {
  NEEDS("root");
  const std::string upgrade =
      GENERATE(R"(rm "$1"; echo new > "$1")", R"(rm "$1")", R"(mv "$1" "$1.old"; echo new > "$1")",
               R"(mv "$1" "$1.dpkg-tmp"; echo new > "$1"; rm "$1.dpkg-tmp")");
  const bool is_library = GENERATE(true, false);
  CAPTURE(upgrade, is_library);
  const Scratch scratch;
  write_file(scratch / "mapped",
             is_library ? read_file(built("libplugin.so")) : pattern(2 * kPage, 1));
  Puppet puppet;
  const Range range = puppet.map(2 * kPage, MAP_PRIVATE, puppet.open(scratch / "mapped", O_RDONLY));
  memimg({"dump", puppet.id(), "-D", scratch / "1"});
  shell(upgrade, {scratch / "mapped"});
  memimg({"dump", puppet.id(), "-D", scratch / "2"});
  memimg({"core", scratch / "2", "-o", scratch / "core"});

  for (const std::string& after : {scratch / "2", scratch / "core", puppet.id()}) {
    const Json changes = Json::parse(try_memimg({"diff", scratch / "1", after, "--json"}).out);
    INFO(after << changes.dump());
    for (const Json& change : changes["mappings"]) {
      REQUIRE((change["change"] != "came" && change["change"] != "went"));
      if (change["after"]["start"] == hex(range.start)) CHECK(change["changed_bytes"] == 0);
    }
  }
}

}  // namespace
}  // namespace memimg::test
