// Long histories. Each is one run, which cannot be shuffled, so its figures have no spread.
#include <csignal>

#include <memimg/snapshot.h>

#include "tools/bench/conditions.h"
#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {

void bench_history_redis(const Settings& settings, Report& report) {
  const Redis redis(settings.mib);
  const double cores_mib = 100 * gcore_mib(redis);
  const std::jthread writer = redis.keep_writing();
  memimg({"watch", redis.id(), "-D", "store", "--every", "1s", "--count", "100", "--no-sync",
          "--compress=zstd"});
  const std::string name =
      "100 checkpoints of " + size_name(settings.mib) + " Redis 1 s apart, 5,000 writes/s, ";
  report.add(Question::kDisk,
             {name + "zstd", "MiB", disk_mib("store"), "100 gcore files", cores_mib, 1.0 / 30});
  double pages = 0;
  const Snapshot latest = Snapshot::open("store/latest");
  for (const ChainLevel& level : latest.chain()) pages += static_cast<double>(level.pages_stored);
  report.add(Question::kDisk, {name + "before compression", "MiB",
                               pages * static_cast<double>(latest.page_size()) / (1 << 20),
                               "100 gcore files", cores_mib});
}

void bench_history_keep(const Settings& settings, Report& report) {
  constexpr int kWindow = 250;
  constexpr int kCheckpoints = 1000;
  Synthetic target({settings.mib / 4});
  Process watcher(memimg_command(
      {"watch", target.id(), "-D", "store", "--every", "1h", "--keep", "10", "--no-sync"}));
  watcher.read_line();
  settle_disk();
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
    window.memory_mib = proc_number(watcher.pid(), "status", "VmHWM:") / 1024;
  }
  const auto add = [&](const std::string& what, const std::string& unit, double Window::*field,
                       double at_most) {
    report.add(
        Question::kWatch,
        {"`watch --keep 10` of " + size_name(settings.mib / 4) + ", last 250 of 1,000: " + what,
         unit, windows.back().*field, "first 250", windows.front().*field, at_most});
  };
  add("mean time", "ms", &Window::ms, 1.25);
  add("most disk", "MiB", &Window::disk_mib, 1.1);
  add("most memory", "MiB", &Window::memory_mib, 1.1);
}

}  // namespace memimg::bench
