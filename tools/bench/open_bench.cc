// Getting to an answer with no export: gdb, mounts, archives and histories.
#include <fmt/core.h>

#include <memimg/snapshot.h>

#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

void dump_redis(uint64_t mib, const std::string& directory) {
  const Redis redis(mib);
  memimg({"dump", redis.id(), "-D", directory});
}

Turn reaching_a_backtrace(const std::string& checkpoint) {
  return [checkpoint] {
    const Finished gdb = memimg({"gdb", checkpoint, "--", "-nx", "-batch", "-ex", "bt"});
    if (gdb.output.find("aeMain") == std::string::npos)
      throw std::runtime_error("gdb gave no backtrace of " + checkpoint);
    return Readings{{"total", gdb.ms}};
  };
}

// A fresh mount each time, so that no page of it is cached.
Readings read_mounted_core(const std::string& checkpoint) {
  Process server(memimg_command({"mount", checkpoint, "mounted", "--foreground"}));
  const auto start = Clock::now();
  server.read_line();
  run({"sh", "-c", "cat mounted/core > /dev/null"});
  const double total = milliseconds_since(start);
  const double peak = proc_number(server.pid(), "status", "VmHWM:") / 1024;
  run({"fusermount3", "-u", "mounted"});
  server.wait();
  return {{"total", total}, {"peak", peak}};
}

void bench_mount_of(const std::string& checkpoint, const std::string& name,
                    const Settings& settings, Report& report) {
  const auto streaming = [&](const std::string& where) {
    return timed({"sh", "-c", R"("$0" core "$1" -o - )" + where, built("memimg"), checkpoint});
  };
  Results results =
      compare(settings.rounds(), {{"ours", [&] { return read_mounted_core(checkpoint); }},
                                  {"pipe", streaming("| cat > /dev/null")},
                                  {"nowhere", streaming("> /dev/null")}});
  const std::string row = "`cat` of the mounted core of " + name;
  report.add(Question::kDebug, {row, "ms", results["ours"]["total"], "`core -o -` piped to `cat`",
                                results["pipe"]["total"], 1.5});
  report.add(Question::kDebug, {row, "ms", results["ours"]["total"], "`core -o -` to /dev/null",
                                results["nowhere"]["total"], 1.5});
  add_peak_memory(report, "a mount of " + name, results["ours"]["peak"],
                  static_cast<double>(settings.mib), 64);
}

}  // namespace

void bench_open_gdb(const Settings& settings, Report& report) {
  dump_redis(20, "small");
  dump_redis(10 * settings.mib, "large");
  Results results = compare(settings.light_rounds(), {{"large", reaching_a_backtrace("large")},
                                                      {"small", reaching_a_backtrace("small")}});
  report.add(Question::kDebug,
             {"`gdb` to a backtrace of " + size_name(10 * settings.mib) + " Redis", "ms",
              results["large"]["total"], "20 MiB", results["small"]["total"], 1.5});
}

void bench_open_mount(const Settings& settings, Report& report) {
  dump_redis(settings.mib, "redis");
  bench_mount_of("redis", size_name(settings.mib) + " Redis", settings, report);
  Synthetic target({settings.mib});
  record_chain(target, 0.01, 100);
  bench_mount_of("deep/latest", "a chain 100 deep, 1% changed in each", settings, report);
}

void bench_open_archive(const Settings& settings, Report& report) {
  dump_redis(settings.mib, "checkpoint");
  run({"tar", "-cf", "archive.tar", "checkpoint"});
  Results results = compare(settings.light_rounds(),
                            {{"archive", timed(memimg_command({"report", "archive.tar"}))},
                             {"directory", timed(memimg_command({"report", "checkpoint"}))}});
  report.add(Question::kDebug,
             {"`report` on a plain archive of " + size_name(settings.mib) + " Redis", "ms",
              results["archive"]["total"], "its directory", results["directory"]["total"], 2});
}

// Redis's clock changes at every level, so `history` has to read them all.
void bench_open_history(const Settings& settings, Report& report) {
  const Redis redis(settings.mib / 16);
  {
    const std::jthread writer = redis.keep_writing();
    memimg({"watch", redis.id(), "-D", "deep", "--every", "100ms", "--count", "1000", "--no-sync"});
  }
  const std::string printed =
      memimg({"gdb", "deep/latest", "--", "-nx", "-batch", "-ex", "p/x &server"}).output;
  const std::string server = printed.substr(printed.rfind("0x"), 14);
  std::vector<Contender> contenders;
  for (const std::string depth : {"000100", "001000"}) {
    const std::string level = "deep/" + depth;
    contenders.push_back({"info" + depth, timed(memimg_command({"info", level}))});
    contenders.push_back(
        {"history" + depth, timed(memimg_command({"history", level, server, "4K"}))});
    contenders.push_back(
        {"timeline" + depth,
         timed(memimg_command({"timeline", level, "-o", "page.html"}), {"page.html"})});
  }
  Results results = compare(settings.light_rounds(), contenders);
  for (const std::string command : {"history", "timeline"}) {
    const std::string row =
        fmt::format("`{}` on 1,000 levels of {} Redis", command, size_name(settings.mib / 16));
    const Figure& ours = results[command + "001000"]["total"];
    report.add(Question::kDebug, {row, "ms", ours, "`info`", results["info001000"]["total"], 3});
    report.add(Question::kDebug,
               {row, "ms", ours, "100 levels", results[command + "000100"]["total"], 10});
  }
}

}  // namespace memimg::bench
