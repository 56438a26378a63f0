// Compression, verification and sharing.
#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

void bench_compression(const Redis& redis, const Settings& settings, Report& report) {
  const Turn gcore_and_lz4 = [&] {
    const auto start = Clock::now();
    const std::string core = write_gcore(redis);
    run({"lz4", "-1", "-q", core, "core.lz4"});
    Readings readings{{"total", milliseconds_since(start)}, {"written", file_mib("core.lz4")}};
    remove_all({core, "core.lz4"});
    return readings;
  };
  Results results = compare(settings.rounds(), {{"ours", plain_dump(redis, {"--compress"})},
                                                {"plain", plain_dump(redis)},
                                                {"lz4", gcore_and_lz4}});
  const std::string name = size_name(settings.mib) + " Redis";
  report.add(Question::kStopped,
             {"Freeze with `--compress`, " + name, "ms", results["ours"]["stall"], "plain dump",
              results["plain"]["stall"], 1.2});
  report.add(Question::kDumpTime,
             {"Time to a compressed checkpoint, " + name, "ms", results["ours"]["total"],
              "gcore, then lz4", results["lz4"]["total"], 0.6});
  report.add(Question::kDisk, {name + " with LZ4", "MiB", results["ours"]["written"],
                               "gcore, then lz4 -1", results["lz4"]["written"], 1});

  memimg({"dump", redis.id(), "-D", "out", "--compress=zstd", "--no-sync"});
  run({"zstd", "-1", "-q", "--rm", write_gcore(redis), "-o", "core.zst"});
  report.add(Question::kDisk, {name + " with zstd", "MiB", disk_mib("out"), "gcore, then zstd -1",
                               file_mib("core.zst"), 1.1});
  remove_all({"out", "core.zst"});
}

void bench_reading(const Redis& redis, const Settings& settings, Report& report) {
  memimg({"dump", redis.id(), "-D", "out"});
  run({"tar", "cf", "out.tar", "out"});
  Results results =
      compare(settings.light_rounds(), {{"verify", timed(memimg_command({"verify", "out"}))},
                                        {"cat", timed({"sh", "-c", "cat out/* > /dev/null"})},
                                        {"tar", timed(memimg_command({"info", "out.tar"}))},
                                        {"directory", timed(memimg_command({"info", "out"}))}});
  report.add(Question::kDebug, {"`verify`, plain and cached", "ms", results["verify"]["total"],
                                "cat", results["cat"]["total"], 1.3});
  report.add(Question::kDebug, {"`info` on a plain tar", "ms", results["tar"]["total"],
                                "its directory", results["directory"]["total"], 3});
}

}  // namespace

void bench_store_redis(const Settings& settings, Report& report) {
  const Redis redis(settings.mib);
  bench_compression(redis, settings, report);
  bench_reading(redis, settings, report);
}

void bench_store_forks(const Settings& settings, Report& report) {
  const Synthetic workers({.mib = settings.mib, .forks = 8});
  memimg({"dump", workers.id(), "-D", "out", "--tree", "--share-pages", "--no-sync"});
  report.add(Question::kDisk, {"8 forked workers, `--tree --share-pages`", "MiB", disk_mib("out"),
                               "what they share", static_cast<double>(settings.mib), 1.1});
}

}  // namespace memimg::bench
