#include "tools/bench/suite.h"

#include <fmt/core.h>

#include <algorithm>
#include <csignal>

#include "tools/bench/conditions.h"

namespace memimg::bench {

// Enough is warmed for one core of the target. Freeing much more wakes the hypervisor to take it.
Rounds Settings::rounds() const {
  return {runs, [this](Start start) { settle(start, mib + mib / 6); }};
}

Rounds Settings::light_rounds() const {
  return {runs, [](Start start) { settle(start, 0); }};
}

Rounds Settings::large_rounds() const { return {std::min(runs, 3), rounds().settle, false}; }

std::string size_name(uint64_t mib) {
  return mib % 1024 == 0 ? fmt::format("{} GiB", mib / 1024) : fmt::format("{} MiB", mib);
}

void add_peak_memory(Report& report, const std::string& of, const Figure& peak_mib,
                     double target_mib, int allowance_mib) {
  report.add(Question::kMemory,
             {"Peak memory of " + of, "MiB", peak_mib, fmt::format("{} MiB + 1%", allowance_mib),
              allowance_mib + target_mib / 100, 1});
}

void add_written(Report& report, const std::string& by, const Figure& written_mib,
                 const Figure& changed_mib) {
  report.add(Question::kDisk, {"Written by " + by, "MiB", written_mib, "1.05 x changed + 256 KiB",
                               changed_mib * 1.05 + 0.25, 1});
}

void add_live_stall(Report& report, const std::string& of, const Results& results, double at_most) {
  const auto& live = results.at("live");
  report.add(Question::kStopped, {"Stall of `--live`, " + of, "ms", live.at("stall"), "gcore",
                                  results.at("gcore").at("stall"), at_most});
  report.add(Question::kStopped, {"Longest freeze within `--live`, " + of, "ms", live.at("frozen"),
                                  "longest gap with no dump", live.at("noise")});
}

void bench_cold_freeze(const Target& target, const std::string& name, const Rounds& rounds,
                       Report& report) {
  Results results = compare(
      rounds, {{"ours", plain_dump(target), Start::kCold}, {"gcore", gcore(target), Start::kCold}});
  report.add(Question::kStopped,
             {"Freeze of a full dump after 4 idle seconds, " + name, "ms", results["ours"]["stall"],
              "gcore", results["gcore"]["stall"], 0.6});
}

void record_chain(ChangingTarget& target, double share, int depth) {
  Process watcher(memimg_command({"watch", target.id(), "-D", "deep", "--every", "1h", "--no-sync",
                                  "--count", std::to_string(depth)}));
  for (int level = 1; watcher.read_line(), level < depth; ++level) {
    target.change(share);
    kill(watcher.pid(), SIGUSR1);
  }
  watcher.wait();
}

}  // namespace memimg::bench
