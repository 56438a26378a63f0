// Targets that are past the kernel's limit on dirty pages.
#include <algorithm>

#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {

void bench_large_redis(const Settings& settings, Report& report) {
  const Redis small(settings.mib);
  const Redis redis(10 * settings.mib);
  const auto under_writes = [&](const Turn& turn) -> Turn {
    return [&redis, turn] {
      const std::jthread writer = redis.keep_writing();
      return turn();
    };
  };
  // gcore stops Redis for nearly all of its time, so one timing serves with and without writes.
  Results results =
      compare(settings.large_rounds(), {{"small", plain_dump(small)},
                                        {"small floor", copy_floor(small)},
                                        {"plain", plain_dump(redis)},
                                        {"floor", copy_floor(redis)},
                                        {"report", timed(memimg_command({"report", redis.id()}))},
                                        {"live", under_writes(live_dump(redis)), Start::kCold},
                                        {"gcore", under_writes(gcore(redis))}});
  const std::string name = size_name(10 * settings.mib) + " Redis";
  const Figure floor_growth = results["floor"]["total"] / results["small floor"]["total"];
  report.add(Question::kDumpTime,
             {"Full dump of " + name, "ms", results["plain"]["total"], "a tenth the size",
              results["small"]["total"], std::max(12.0, floor_growth.median())});
  report.add(Question::kDumpTime, {"Copy floor of " + name, "ms", results["floor"]["total"],
                                   "a tenth the size", results["small floor"]["total"]});
  add_peak_memory(report, "a full dump, " + name, results["plain"]["peak"], redis.resident_mib());
  add_live_stall(report, name + ", 5,000 writes/s", results, 1.0 / 500);
  report.add(Question::kStopped, {"Freeze of a full dump, " + name, "ms", results["plain"]["stall"],
                                  "gcore", results["gcore"]["stall"], 0.6});
  report.add(Question::kDebug, {"`report PID` of " + name, "ms", results["report"]["total"],
                                "gcore", results["gcore"]["total"], 1.0 / 35});
}

void bench_large_cold(const Settings& settings, Report& report) {
  bench_cold_freeze(Synthetic({8 * settings.mib}), size_name(8 * settings.mib) + " synthetic",
                    settings.large_rounds(), report);
}

}  // namespace memimg::bench
