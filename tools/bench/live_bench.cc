// Live dumps and watch: the stall, and what tracking costs the target.
#include <fmt/core.h>

#include <csignal>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

using namespace std::chrono_literals;

constexpr int kWritesPerSecond = 5000;

Samples measure_live(const Redis& redis, int runs) {
  const std::jthread writer = redis.keep_writing(kWritesPerSecond);
  return Samples::take(runs, [&](Samples& samples) {
    const Timing live = time_memimg(
        redis, {"dump", redis.id(), "-D", "out", "--live", "--no-sync", "--json"}, "out");
    samples.add("stall", live.stall_ms);
    samples.add("frozen", json_number(live.finished.output, "frozen_ms"));
    samples.add("total", live.finished.ms);
    samples.add("peak", live.finished.peak_mib);
    samples.add(
        "plain",
        time_memimg(redis, {"dump", redis.id(), "-D", "out", "--no-sync"}, "out").finished.ms);
    samples.add("gcore", time_gcore(redis).stall_ms);
    samples.add("idle",
                redis.stall_during([&] { std::this_thread::sleep_for(live.finished.ms * 1ms); }));
  });
}

void print_stall(const Samples& samples, const std::string& size, double at_most) {
  print_row(fmt::format("Stall of `--live`, {} Redis, 5,000 writes/s", size), "ms",
            samples.median("stall"), "gcore", samples.median("gcore"), at_most);
  print_row("Of which the longest freeze", "ms", samples.median("frozen"),
            "longest gap with no dump", samples.median("idle"));
}

std::string size_name(uint64_t mib) {
  return mib % 1024 == 0 ? fmt::format("{} GiB", mib / 1024) : fmt::format("{} MiB", mib);
}

void bench_huge_pages(const Settings& settings) {
  Synthetic target({.mib = settings.mib, .huge_pages = true});
  const double before = target.huge_page_mib();
  if (before == 0) return;
  Process watcher(
      {built("memimg"), "watch", target.id(), "-D", "huge", "--every", "1h", "--no-sync"});
  watcher.read_line();
  print_row("In huge pages once `watch` has started", "MiB", target.huge_page_mib(), "before",
            before);
  target.change(0.001);
  print_row("After writes to 0.1% of pages, at random", "MiB", target.huge_page_mib(), "before",
            before);
  remove_all({"huge"});
}

}  // namespace

void bench_live(const Settings& settings) {
  {
    const Redis redis(settings.mib);
    const Samples samples = measure_live(redis, settings.runs);
    print_stall(samples, size_name(settings.mib), 1.0 / 100);
    print_row("Total time of `--live --no-sync`", "ms", samples.median("total"), "plain dump",
              samples.median("plain"), 2);
    print_row("Peak memory of that", "MiB", samples.median("peak"), "48 MiB + 1%",
              48 + redis.resident_mib() / 100, 1);
  }
  Synthetic target({settings.mib});
  Process watcher({built("memimg"), "watch", target.id(), "-D", "store", "--every", "1h",
                   "--no-sync", "--json"});
  watcher.read_line();
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    target.change(0.001);
    kill(watcher.pid(), SIGUSR1);
    round.add("ours", json_number(watcher.read_line(), "total_ms"));
    round.add("floor", time_hash_floor(target));
  });
  print_row("One `watch` checkpoint, 0.1% changed", "ms", samples.median("ours"), "hash floor",
            samples.median("floor"), 0.5);
  remove_all({"store"});
}

void bench_tracking(const Settings& settings) {
  bench_huge_pages(settings);
  const Redis redis(settings.mib);
  const Samples samples = Samples::take(std::min(settings.runs, 3), [&](Samples& round) {
    const auto measure = [&](const std::string& name) {
      const Redis::Service service = redis.measure_service(3s);
      round.add(name + " rate", service.requests_per_second / 1000);
      round.add(name + " p99", service.p99_ms);
    };
    measure("alone");
    Process watcher(
        {built("memimg"), "watch", redis.id(), "-D", "store", "--every", "1s", "--no-sync"});
    watcher.read_line();
    measure("watched");
    kill(watcher.pid(), SIGINT);
    watcher.wait();
    remove_all({"store"});
  });
  print_row("Redis writes a second under `watch --every 1s`", "k", samples.median("watched rate"),
            "alone", samples.median("alone rate"));
  print_row("Their 99th percentile latency", "ms", samples.median("watched p99"), "alone",
            samples.median("alone p99"));
}

void bench_large(const Settings& settings) {
  const auto time_dump = [&](const Target& target, int runs) {
    return Samples::take(runs, [&](Samples& round) {
      const Finished ours =
          time_memimg(target, {"dump", target.id(), "-D", "out", "--no-sync"}, "out").finished;
      round.add("ours", ours.ms);
      round.add("peak", ours.peak_mib);
      round.add("floor", time_copy_floor(target));
    });
  };
  const Samples small = time_dump(Redis(settings.mib), settings.runs);
  const Redis redis(10 * settings.mib);
  const std::string size = size_name(10 * settings.mib);
  const int runs = std::min(settings.runs, 3);
  const Samples large = time_dump(redis, runs);
  const double floor_growth = large.median("floor") / small.median("floor");
  print_row("Dump of " + size + " Redis", "ms", large.median("ours"), "a tenth the size",
            small.median("ours"), std::max(12.0, floor_growth));
  print_row("The copy floor at that size", "ms", large.median("floor"), "a tenth the size",
            small.median("floor"));
  print_row("Peak memory of that dump", "MiB", large.median("peak"), "48 MiB + 1%",
            48 + redis.resident_mib() / 100, 1);
  print_stall(measure_live(redis, runs), size, 1.0 / 300);
  const Samples reports = Samples::take(1, [&](Samples& round) {
    round.add("ours", memimg({"report", redis.id()}).ms);
    round.add("gcore", time_gcore(redis).finished.ms);
  });
  print_row("`report PID` of that Redis", "ms", reports.median("ours"), "gcore",
            reports.median("gcore"), 1.0 / 35);
}

}  // namespace memimg::bench
