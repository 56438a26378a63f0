// What `watch` costs: the time of a checkpoint, and what tracking does to the target.
#include <csignal>

#include "tools/bench/conditions.h"
#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

Words watch_command(const Target& target, const std::string& interval) {
  return memimg_command(
      {"watch", target.id(), "-D", "store", "--every", interval, "--no-sync", "--json"});
}

}  // namespace

void bench_live_watch(const Settings& settings, Report& report) {
  Synthetic target({settings.mib});
  Process watcher(watch_command(target, "1h"));
  watcher.read_line();
  const Turn ours = [&] {
    target.change(0.001);
    kill(watcher.pid(), SIGUSR1);
    const double ms = json_number(watcher.read_line(), "total_ms");
    // Its audit comes after its report, and would slow the floor.
    std::this_thread::sleep_for(std::chrono::milliseconds(settings.mib / 4));
    return Readings{{"total", ms}};
  };
  Results results =
      compare(settings.light_rounds(), {{"ours", ours}, {"floor", hash_floor(target)}});
  report.add(Question::kWatch,
             {"One `watch` checkpoint, 0.1% changed", "ms", results["ours"]["total"], "hash floor",
              results["floor"]["total"], 0.5});
}

void bench_tracking_huge(const Settings& settings, Report& report) {
  Synthetic target({.mib = settings.mib, .traits = {"huge"}});
  const double before = target.huge_page_mib();
  if (before == 0) throw Skipped("the kernel gives no huge pages");
  const auto add = [&](const std::string& when) {
    report.add(Question::kWatch,
               {"In huge pages " + when, "MiB", target.huge_page_mib(), "before `watch`", before});
  };
  Process watcher(watch_command(target, "1h"));
  watcher.read_line();
  add("once `watch` has started");
  target.change(0.001);
  add("under `watch`, after writes to a random 0.1% of pages");
}

void bench_tracking_redis(const Settings& settings, Report& report) {
  // The probe would take turns on the cores, and interrupt Redis with each page that it unmaps.
  const Redis redis(settings.mib, Redis::Setting::kUnprobed);
  const Turn alone = [&] {
    const FixedCores cores(redis.pid());
    const Redis::Service service = redis.measure_service(std::chrono::seconds(3));
    return Readings{{"rate", service.requests_per_second / 1000}, {"p99", service.p99_ms}};
  };
  std::optional<Process> watcher;
  const auto start_watching = [&] { watcher.emplace(watch_command(redis, "1s")).read_line(); };
  const Turn watched = [&] {
    Readings readings = alone();
    kill(watcher->pid(), SIGINT);
    watcher->wait();
    remove_all({"store"});
    return readings;
  };
  Results results = compare(settings.light_rounds(),
                            {{"alone", alone}, {"watched", watched, Start::kWarm, start_watching}});
  report.add(Question::kWatch, {"Redis writes a second under `watch --every 1s`", "k",
                                results["watched"]["rate"], "alone", results["alone"]["rate"]});
  report.add(Question::kWatch, {"Redis's 99th percentile latency under `watch --every 1s`", "ms",
                                results["watched"]["p99"], "alone", results["alone"]["p99"]});
}

}  // namespace memimg::bench
