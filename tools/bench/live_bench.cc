// Live dumps, in the places where services run.
// Each starts cold. A hypervisor stops its guest while it takes back freed memory, and after a warm
// start that would count as our stall. The peers start warm, which is their best case.
#include <unistd.h>

#include "tools/bench/postgres.h"
#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

Results compare_stalls(const Target& target, const Settings& settings, const Words& flags = {}) {
  return compare(settings.rounds(),
                 {{"live", live_dump(target, flags), Start::kCold}, {"gcore", gcore(target)}});
}

void bench_synthetic_stall(const std::string& trait, const std::string& name, double at_most,
                           const Settings& settings, Report& report) {
  const Synthetic target({.mib = settings.mib, .traits = {trait, "writing"}});
  add_live_stall(report, size_name(settings.mib) + " " + name + ", 5,000 writes/s",
                 compare_stalls(target, settings), at_most);
}

}  // namespace

void bench_live_redis(const Settings& settings, Report& report) {
  const Redis redis(settings.mib);
  const std::jthread writer = redis.keep_writing();
  Results results = compare(settings.rounds(), {{"live", live_dump(redis), Start::kCold},
                                                {"plain", plain_dump(redis)},
                                                {"gcore", gcore(redis)}});
  const std::string name = size_name(settings.mib) + " Redis, 5,000 writes/s";
  add_live_stall(report, name, results, 1.0 / 200);
  report.add(Question::kDumpTime,
             {"Total time of `--live`, " + name, "ms", results["live"]["total"], "plain dump",
              results["plain"]["total"], 1.5});
  add_peak_memory(report, "`--live`, " + name, results["live"]["peak"], redis.resident_mib());
}

void bench_live_podman(const Settings& settings, Report& report) {
  if (geteuid() != 0 || !is_installed("podman") || !is_installed("runc"))
    throw Skipped("it needs root, Podman and runc");
  const Redis redis(settings.mib, Redis::Setting::kPodman);
  const std::jthread writer = redis.keep_writing();
  add_live_stall(report, size_name(settings.mib) + " Redis in Podman, 5,000 writes/s",
                 compare_stalls(redis, settings), 1.0 / 100);
}

void bench_live_postgres(const Settings& settings, Report& report) {
  if (geteuid() != 0 || !is_installed(Postgres::program("postgres")))
    throw Skipped("it needs root and PostgreSQL");
  const Postgres postgres(settings.mib);
  const Results results = compare_stalls(postgres, settings, {"--tree"});
  postgres.await_commit();
  add_live_stall(report,
                 "all of PostgreSQL, " + size_name(settings.mib) + " of buffers, under pgbench",
                 results, 1.0 / 25);
}

void bench_live_shared(const Settings& settings, Report& report) {
  bench_synthetic_stall("shared", "of shared memory", 1.0 / 25, settings, report);
}

void bench_live_io_uring(const Settings& settings, Report& report) {
  bench_synthetic_stall("io_uring", "with an idle io_uring", 1.0 / 50, settings, report);
}

}  // namespace memimg::bench
