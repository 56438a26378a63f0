// The mark that lets `criu restore --lazy-pages` skip a page, as crit reads it.
#include <map>

#include "test/support/specimen.h"

namespace memimg::test {
namespace {

// By the address of each page, in the pagemap of the level's first process.
std::map<uint64_t, int> flags_in(const std::string& level, int pid) {
  const Json image = Json::parse(
      output_of({"crit", "decode", "-i", fmt::format("{}/pagemap-{}.img", level, pid)}));
  std::map<uint64_t, int> flags;
  for (const Json& entry : image["entries"]) {
    for (uint64_t i = 0; i < entry.value("nr_pages", 0U); ++i)
      flags[entry["vaddr"].get<uint64_t>() + i * 4096] = entry["flags"];
  }
  return flags;
}

TEST_CASE("import, flatten and prune mark as lazy the stored pages that CRIU does",
          "[checkpoint]") {
  NEEDS("crit");
  const Specimen specimen("x86_64-criu3.17-chain");
  const int pid = specimen.regions().back().pid;
  std::map<uint64_t, int> by_criu;
  for (const int level : {1, 2, 3}) {
    for (const auto& [address, flags] : flags_in(specimen.level(level), pid)) {
      if (flags != 1) by_criu[address] = flags;
    }
  }
  memimg({"flatten", specimen.newest(), "-D", specimen / "flat"});
  for (const std::string name : {"increment", "pruned"})
    memimg({"import", specimen.newest(), "-D", specimen / name, "--parent", specimen.level(1)});
  memimg({"prune", specimen / "pruned", "--keep", "1"});

  for (const std::string name : {"flat", "increment", "pruned"}) {
    std::map<int, size_t> counts;
    size_t wrong = 0;
    for (const auto& [address, flags] : flags_in(specimen / name, pid)) {
      ++counts[flags];
      wrong += flags != 1 && flags != by_criu[address];
    }
    CAPTURE(name);
    CHECK(wrong == 0);
    CHECK(counts[6] > 0);
  }
}

}  // namespace
}  // namespace memimg::test
