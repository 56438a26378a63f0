// Compression, sharing, verification and long histories.
#include <fmt/core.h>

#include <csignal>

#include <memimg/snapshot.h>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

void bench_compression(const Redis& redis, const Settings& settings) {
  const Samples samples = Samples::take(std::min(settings.runs, 5), [&](Samples& round) {
    const Timing ours = time_memimg(
        redis, {"dump", redis.id(), "-D", "out", "--compress", "--no-sync", "--json"}, "out");
    round.add("stall", ours.stall_ms);
    round.add("total", ours.finished.ms);
    round.add("size", json_number(ours.finished.output, "bytes_written") / (1 << 20));
    round.add("plain",
              time_memimg(redis, {"dump", redis.id(), "-D", "out", "--no-sync"}, "out").stall_ms);
    const auto start = Clock::now();
    const std::string core = write_gcore(redis);
    run({"lz4", "-1", "-q", core, "core.lz4"});
    round.add("gcore and lz4", milliseconds_since(start));
    round.add("lz4", file_mib("core.lz4"));
    remove_all({core, "core.lz4"});
  });
  print_row("Freeze with `--compress`", "ms", samples.median("stall"), "plain dump",
            samples.median("plain"), 1.2);
  print_row("Time to a compressed checkpoint", "ms", samples.median("total"), "gcore, then lz4",
            samples.median("gcore and lz4"), 0.6);
  print_row("Size of Redis with LZ4", "MiB", samples.median("size"), "gcore, then lz4 -1",
            samples.median("lz4"), 1);

  memimg({"dump", redis.id(), "-D", "out", "--compress=zstd", "--no-sync"});
  run({"zstd", "-1", "-q", "--rm", write_gcore(redis), "-o", "core.zst"});
  print_row("Size of Redis with zstd", "MiB", disk_mib("out"), "gcore, then zstd -1",
            file_mib("core.zst"), 1.1);
  remove_all({"out", "core.zst"});
}

void bench_keep(const Settings& settings) {
  constexpr int kWindow = 250;
  constexpr int kCheckpoints = 1000;
  Synthetic target({settings.mib / 4});
  Process watcher({built("memimg"), "watch", target.id(), "-D", "store", "--every", "1h", "--keep",
                   "10", "--no-sync"});
  watcher.read_line();
  struct Window {
    double ms = 0;
    double disk_mib = 0;
    double memory_mib = 0;
  };
  std::vector<Window> windows(kCheckpoints / kWindow);
  for (int i = 0; i < kCheckpoints; ++i) {
    Window& window = windows[i / kWindow];
    target.change(0.002);
    const auto start = Clock::now();
    kill(watcher.pid(), SIGUSR1);
    watcher.read_line();
    window.ms += milliseconds_since(start) / kWindow;
    if (i % 5 == 0) window.disk_mib = std::max(window.disk_mib, disk_mib("store"));
    window.memory_mib = watcher.memory_mib("status", "VmHWM:");
  }
  const std::string figure =
      fmt::format("`watch --keep 10` of {} MiB, last 250 of 1,000: ", settings.mib / 4);
  print_row(figure + "mean time", "ms", windows.back().ms, "first 250", windows[0].ms, 1.25);
  print_row("Their most disk", "MiB", windows.back().disk_mib, "first 250", windows[0].disk_mib,
            1.1);
  print_row("Their most memory", "MiB", windows.back().memory_mib, "first 250",
            windows[0].memory_mib, 1.1);
  remove_all({"store"});
}

}  // namespace

void bench_store(const Settings& settings) {
  {
    const Redis redis(settings.mib);
    bench_compression(redis, settings);
    memimg({"dump", redis.id(), "-D", "out"});
  }
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    round.add("ours", memimg({"verify", "out"}).ms);
    round.add("cat", run({"sh", "-c", "cat out/* > /dev/null"}).ms);
  });
  print_row("`verify`, plain and cached", "ms", samples.median("ours"), "cat",
            samples.median("cat"), 1.3);
  run({"tar", "cf", "out.tar", "out"});
  const Samples opening = Samples::take(4 * settings.runs, [&](Samples& round) {
    round.add("tar", memimg({"info", "out.tar"}).ms);
    round.add("directory", memimg({"info", "out"}).ms);
  });
  print_row("`info` on a plain tar", "ms", opening.median("tar"), "its directory",
            opening.median("directory"), 3);
  remove_all({"out", "out.tar"});

  const Synthetic workers({.mib = settings.mib, .forks = 8});
  memimg({"dump", workers.id(), "-D", "out", "--tree", "--share-pages", "--no-sync"});
  print_row("8 forked workers, `--tree --share-pages`", "MiB", disk_mib("out"), "what they share",
            static_cast<double>(settings.mib), 1.1);
  remove_all({"out"});
}

void bench_history(const Settings& settings) {
  {
    const Redis redis(settings.mib);
    const std::string core = write_gcore(redis);
    const double gcore_mib = file_mib(core);
    remove_all({core});
    const std::jthread writer = redis.keep_writing(5000);
    memimg({"watch", redis.id(), "-D", "store", "--every", "1s", "--count", "100", "--no-sync",
            "--compress=zstd"});
    print_row("100 checkpoints of Redis 1 s apart, 5,000 writes/s, zstd", "MiB", disk_mib("store"),
              "100 gcore files", 100 * gcore_mib, 1.0 / 30);
    double pages = 0;
    const Snapshot latest = Snapshot::open("store/latest");
    for (const ChainLevel& level : latest.chain()) pages += static_cast<double>(level.pages_stored);
    print_row("Their pages before compression", "MiB",
              pages * static_cast<double>(latest.page_size()) / (1 << 20), "100 gcore files",
              100 * gcore_mib);
    remove_all({"store"});
  }
  bench_keep(settings);
}

}  // namespace memimg::bench
