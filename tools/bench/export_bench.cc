// Reading checkpoints: cores made from them, the library, and deep chains.
#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <random>

#include <memimg/snapshot.h>

#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

void bench_core_of(const std::string& source, const std::string& name, const Settings& settings,
                   Report& report) {
  memimg({"core", source, "-o", "reference"});
  Results results = compare(
      settings.rounds(), {{"ours", timed(memimg_command({"core", source, "-o", "core"}), {"core"})},
                          {"cp", timed({"cp", "--reflink=never", "reference", "copy"}, {"copy"})}});
  report.add(Question::kDebug, {"`core` from " + name, "ms", results["ours"]["total"], "cp",
                                results["cp"]["total"], 1.3});
  add_peak_memory(report, "`core` from " + name, results["ours"]["peak"], disk_mib("reference"));
}

void bench_random_reads(const std::string& checkpoint, const Settings& settings, Report& report) {
  constexpr int kReads = 200'000;
  const Memory memory = Snapshot::open(checkpoint).memory();
  const Range range = std::ranges::max(memory.extents(), {}, [](const Extent& extent) {
                        return extent.range.size();
                      }).range;
  const int file = open((checkpoint + "/pages-1.img").c_str(), O_RDONLY | O_CLOEXEC);
  alignas(64) std::array<std::byte, 4096> page;
  std::mt19937_64 random;
  const auto reading = [&](auto read) -> Turn {
    return [&, read] {
      const auto start = Clock::now();
      for (int i = 0; i < kReads; ++i) read(random() % (range.size() / page.size()) * page.size());
      return Readings{{"each", milliseconds_since(start) * 1000 / kReads}};
    };
  };
  const Turn ours = reading([&](uint64_t offset) { memory.read(range.start + offset, page); });
  const Turn theirs = reading([&](uint64_t offset) {
    if (pread(file, page.data(), page.size(), static_cast<off_t>(offset)) < 0)
      throw std::runtime_error("pread failed");
  });
  Results results = compare(settings.light_rounds(), {{"ours", ours}, {"pread", theirs}});
  close(file);
  report.add(Question::kDebug, {"A random 4 KiB library read", "us", results["ours"]["each"],
                                "pread", results["pread"]["each"], 2});
}

}  // namespace

void bench_export_chain(const Settings& settings, Report& report) {
  Synthetic target({settings.mib});
  record_chain(target, 0.01, 100);
  bench_core_of("deep/latest", "a chain 100 deep, 1% changed in each", settings, report);
  bench_random_reads("deep/000001", settings, report);
}

void bench_export_criu(const Settings& settings, Report& report) {
  if (settings.criu.empty()) throw Skipped("give --criu");
  const Synthetic target({settings.mib});
  run(criu_dump(settings.criu, target, "criu"));
  bench_core_of("criu", "a CRIU dump", settings, report);
}

void bench_export_open(const Settings& settings, Report& report) {
  Synthetic target({64});
  record_chain(target, 0.001, 1000);
  const auto opening = [](const std::string& level) {
    return timed(Words{"sh", "-c", R"(ulimit -n 256; exec "$0" "$@")"} +
                 memimg_command({"maps", "deep/" + level}));
  };
  Results results =
      compare(settings.light_rounds(), {{"1000", opening("001000")}, {"100", opening("000100")}});
  report.add(Question::kDebug, {"Opening a chain 1,000 deep, `ulimit -n 256`", "ms",
                                results["1000"]["total"], "100 deep", results["100"]["total"], 10});
}

}  // namespace memimg::bench
