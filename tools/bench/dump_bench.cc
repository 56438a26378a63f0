// Plain and incremental dumps, and cores made from them.
#include <fcntl.h>
#include <fmt/core.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <random>

#include <memimg/snapshot.h>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

Words criu_dump(const Settings& settings, const Target& target) {
  std::filesystem::create_directory("criu");
  return {settings.criu,     "dump",         "-t", target.id(), "-D", "criu",
          "--leave-running", "--ext-unix-sk"};
}

void bench_dumps_of(Target& target, const std::string& name, const Settings& settings) {
  const Samples full = Samples::take(settings.runs, [&](Samples& samples) {
    const Timing ours =
        time_memimg(target, {"dump", target.id(), "-D", "full", "--no-sync"}, "full");
    samples.add("ours", ours.stall_ms);
    samples.add("peak", ours.finished.peak_mib);
    samples.add("floor", time_copy_floor(target));
    samples.add("gcore", time_gcore(target).stall_ms);
    if (settings.criu.empty()) return;
    samples.add("criu", target.stall_during([&] { run(criu_dump(settings, target)); }));
    remove_all({"criu"});
  });
  const std::string figure = "Freeze of a full dump, " + name;
  print_row(figure, "ms", full.median("ours"), "copy floor", full.median("floor"), 1.25);
  print_row(figure, "ms", full.median("ours"), "gcore", full.median("gcore"), 0.6);
  if (full.has("criu"))
    print_row(figure, "ms", full.median("ours"), "CRIU", full.median("criu"), 1);
  print_row("Peak memory of that dump", "MiB", full.median("peak"), "48 MiB + 1%",
            48 + target.resident_mib() / 100, 1);

  memimg({"dump", target.id(), "-D", "chain/0"});
  int level = 0;
  const Samples incremental = Samples::take(settings.runs, [&](Samples& samples) {
    target.change(0.01);
    const std::string parent = fmt::format("chain/{}", level++);
    const Timing ours = time_memimg(
        target,
        {"dump", target.id(), "-D", fmt::format("chain/{}", level), "--parent", parent, "--json"},
        "nothing");
    samples.add("ours", ours.stall_ms);
    samples.add("written", json_number(ours.finished.output, "bytes_written") / (1 << 20));
    samples.add("changed",
                json_number(ours.finished.output, "pages_stored") * getpagesize() / (1 << 20));
    samples.add("floor", time_hash_floor(target));
  });
  print_row("Freeze of `--parent`, 1% changed, " + name, "ms", incremental.median("ours"),
            "hash floor", incremental.median("floor"), 1.4);
  print_row("Written by that dump", "MiB", incremental.median("written"),
            "1.05 x changed + 256 KiB", 1.05 * incremental.median("changed") + 0.25, 1);
  remove_all({"chain"});
}

void bench_core_of(const std::string& source, const std::string& name, const Settings& settings) {
  memimg({"core", source, "-o", "reference"});
  sync();
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    const Finished ours = memimg({"core", source, "-o", "core"});
    remove_all({"core"});
    round.add("ours", ours.ms);
    round.add("peak", ours.peak_mib);
    round.add("cp", time_copy("reference"));
  });
  print_row("`core` from " + name, "ms", samples.median("ours"), "cp", samples.median("cp"), 1.3);
  print_row("Peak memory of that", "MiB", samples.median("peak"), "48 MiB + 1%",
            48 + disk_mib("reference") / 100, 1);
  remove_all({"reference"});
}

void bench_random_reads(const std::string& checkpoint, const Settings& settings) {
  constexpr int kReads = 200'000;
  const Memory memory = Snapshot::open(checkpoint).memory();
  const Range range = std::ranges::max(memory.extents(), {}, [](const Extent& extent) {
                        return extent.range.size();
                      }).range;
  const int file = open((checkpoint + "/pages-1.img").c_str(), O_RDONLY | O_CLOEXEC);
  alignas(64) std::array<std::byte, 4096> page;
  std::mt19937_64 random;
  const auto microseconds_each = [&](const auto& read) {
    const auto start = Clock::now();
    for (int i = 0; i < kReads; ++i) read(random() % (range.size() / page.size()) * page.size());
    return milliseconds_since(start) * 1000 / kReads;
  };
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    round.add("ours",
              microseconds_each([&](uint64_t offset) { memory.read(range.start + offset, page); }));
    round.add("pread", microseconds_each([&](uint64_t offset) {
                if (pread(file, page.data(), page.size(), static_cast<off_t>(offset)) < 0)
                  throw std::runtime_error("pread failed");
              }));
  });
  close(file);
  print_row("A random 4 KiB library read", "us", samples.median("ours"), "pread",
            samples.median("pread"), 2);
}

// Makes the store "deep".
void record_chain(Target& target, double share, int depth) {
  Process watcher({built("memimg"), "watch", target.id(), "-D", "deep", "--every", "1h",
                   "--no-sync", "--count", std::to_string(depth)});
  for (int level = 1; watcher.read_line(), level < depth; ++level) {
    target.change(share);
    kill(watcher.pid(), SIGUSR1);
  }
  watcher.wait();
}

void bench_deep_open(const Settings& settings) {
  Synthetic target({64});
  record_chain(target, 0.001, 1000);
  const auto time_open = [](const std::string& level) {
    return run({"sh", "-c", R"(ulimit -n 256; exec "$0" maps "$1")", built("memimg"),
                "deep/" + level})
        .ms;
  };
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    round.add("1000", time_open("001000"));
    round.add("100", time_open("000100"));
  });
  print_row("Opening a chain 1,000 deep, `ulimit -n 256`", "ms", samples.median("1000"), "100 deep",
            samples.median("100"), 10);
  remove_all({"deep"});
}

}  // namespace

void bench_dump(const Settings& settings) {
  {
    Redis redis(settings.mib);
    bench_dumps_of(redis, "Redis", settings);
  }
  Synthetic synthetic({settings.mib});
  bench_dumps_of(synthetic, "synthetic", settings);

  const Synthetic sparse({.mib = 1 << 20, .touched_pages = 1024});
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    round.add("sparse", memimg({"dump", sparse.id(), "-D", "sparse", "--no-sync"}).ms +
                            memimg({"core", "sparse", "-o", "core"}).ms);
    remove_all({"sparse", "core"});
    round.add("full",
              time_memimg(synthetic, {"dump", synthetic.id(), "-D", "full", "--no-sync"}, "full")
                  .finished.ms);
  });
  print_row("Dump and core of 1 TiB with 1,024 pages", "ms", samples.median("sparse"),
            "our full dump", samples.median("full"), 0.25);
}

void bench_export(const Settings& settings) {
  {
    Synthetic target({settings.mib});
    record_chain(target, 0.01, 100);
    bench_core_of("deep/latest", "a chain 100 deep, 1% changed in each", settings);
    bench_random_reads("deep/000001", settings);
    remove_all({"deep"});
    if (!settings.criu.empty()) {
      run(criu_dump(settings, target));
      bench_core_of("criu", "a CRIU dump", settings);
      remove_all({"criu"});
    }
  }
  bench_deep_open(settings);
}

}  // namespace memimg::bench
