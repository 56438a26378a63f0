// Plain and incremental dumps.
#include <fmt/core.h>

#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

void bench_full_dump(const Target& target, const std::string& name, const Settings& settings,
                     Report& report) {
  std::vector<Contender> contenders{
      {"ours", plain_dump(target)}, {"floor", copy_floor(target)}, {"gcore", gcore(target)}};
  if (!settings.criu.empty()) contenders.push_back({"criu", criu_turn(settings.criu, target)});
  Results results = compare(settings.rounds(), contenders);
  const auto add = [&](const std::string& peer, const Figure& theirs, double at_most) {
    report.add(Question::kStopped, {"Freeze of a full dump, " + name, "ms",
                                    results["ours"]["stall"], peer, theirs, at_most});
  };
  add("copy floor", results["floor"]["total"], 1.25);
  if (results.contains("criu")) add("CRIU", results["criu"]["stall"], 1);
  add("gcore", results["gcore"]["stall"], 0.6);
  add_peak_memory(report, "a full dump, " + name, results["ours"]["peak"], target.resident_mib());
}

void bench_increments(ChangingTarget& target, const std::string& name, const Settings& settings,
                      Report& report) {
  memimg({"dump", target.id(), "-D", "chain/0"});
  int level = 0;
  const Turn ours = [&] {
    const std::string parent = fmt::format("chain/{}", level++);
    return stalling(target,
                    memimg_command({"dump", target.id(), "-D", fmt::format("chain/{}", level),
                                    "--parent", parent, "--json"}))();
  };
  Results results = compare(
      settings.light_rounds(),
      {{"ours", ours, Start::kWarm, [&] { target.change(0.01); }}, {"floor", hash_floor(target)}});
  const std::string what = "`--parent`, 1% changed, " + name;
  report.add(Question::kStopped, {"Freeze of " + what, "ms", results["ours"]["stall"], "hash floor",
                                  results["floor"]["total"], 1.4});
  add_written(report, what, results["ours"]["written"], results["ours"]["changed"]);
}

void bench_dumps_of(ChangingTarget& target, const std::string& kind, const Settings& settings,
                    Report& report) {
  const std::string name = size_name(settings.mib) + " " + kind;
  bench_increments(target, name, settings, report);
  remove_all({"chain"});
  bench_full_dump(target, name, settings, report);
}

}  // namespace

void bench_dump_redis(const Settings& settings, Report& report) {
  Redis redis(settings.mib);
  bench_dumps_of(redis, "Redis", settings, report);
}

void bench_dump_synthetic(const Settings& settings, Report& report) {
  Synthetic synthetic({settings.mib});
  bench_dumps_of(synthetic, "synthetic", settings, report);
}

void bench_dump_cold(const Settings& settings, Report& report) {
  bench_cold_freeze(Synthetic({settings.mib}), size_name(settings.mib) + " synthetic",
                    settings.rounds(), report);
}

void bench_dump_sparse(const Settings& settings, Report& report) {
  const Synthetic full({settings.mib});
  const Synthetic sparse({.mib = 1 << 20, .touched_pages = 1024});
  const Turn dump_and_core = [&] {
    const double ms = memimg({"dump", sparse.id(), "-D", "sparse", "--no-sync"}).ms;
    const Turn core = timed(memimg_command({"core", "sparse", "-o", "core"}), {"sparse", "core"});
    return Readings{{"total", ms + core().at("total")}};
  };
  Results results =
      compare(settings.rounds(), {{"sparse", dump_and_core}, {"full", plain_dump(full)}});
  report.add(Question::kDumpTime,
             {"Dump and core of 1 TiB with 1,024 pages", "ms", results["sparse"]["total"],
              "our full dump of " + size_name(settings.mib), results["full"]["total"], 0.25});
}

}  // namespace memimg::bench
