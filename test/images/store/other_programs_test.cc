// dedup and prune beside CRIU, which takes no lock and leaves files of its own.
#include "criu-mem/operations/on_store.h"
#include "test/support/puppet.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

TEST_CASE("a chain is left alone while CRIU has one of its levels, or a branch, open", "[store]") {
  const Specimen specimen;
  memimg({"import", specimen.level(2), "-D", specimen / "branch", "--parent", specimen.level(1)});
  shell(R"(ln -s /bin/sh "$1"; ln -s /bin/sh "$2")", {specimen / "criu", specimen / "other"});
  const std::vector<std::pair<std::string, std::string>> holders{
      {"criu", specimen.level(1)},
      {"criu", specimen / "branch"},
      {"other", specimen.level(1) + "/pages-1.img"}};
  const Words before = fingerprint_files(specimen.level(1));
  const auto prune_now = [&] {
    prune(local_store(), specimen.newest(), {}, {.access = Chain::Access::kModifyIfIdle});
  };
  for (const auto& [program, path] : holders) {
    const Child reader({specimen / program, "-c", R"(exec 3< "$0"; echo open; read -r _)", path});
    REQUIRE(reader.receive_line() == "open");
    CHECK(contains(check_throws(ErrorCode::kBusy, prune_now), "CRIU or another program is using"));
    CHECK(fingerprint_files(specimen.level(1)) == before);
  }
  prune_now();
  specimen.check_regions(specimen.newest());
}

TEST_CASE("prune takes what a restore left in a level, and nothing else", "[store]") {
  const Specimen specimen;
  const std::string level = specimen / "ours";
  memimg({"import", specimen.newest(), "-D", level, "--parent", specimen.level(2)});
  shell(R"(cd "$1"; touch stats-restore restore.log; mkfifo lazy-pages.socket; mkdir mine.log)",
        {level});
  check_refused({"prune", level, "--keep", "1"}, "mine.log is not part of its checkpoint");
  shell(R"(rmdir "$1"/mine.log)", {level});
  memimg({"prune", level, "--keep", "1"});
  specimen.check_regions(level);
}

}  // namespace
}  // namespace memimg::test
