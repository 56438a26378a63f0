// Slim cores, reports, grep and diff.
#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

constexpr double kKilobytesPerMib = 1048.576;

double gcore_kilobytes(const Target& target) {
  const std::string core = write_gcore(target);
  const double size = file_mib(core) * kKilobytesPerMib;
  remove_all({core});
  return size;
}

double slim_kilobytes(const Target& target) {
  memimg({"core", target.id(), "--slim", "-o", "slim"});
  return file_mib("slim") * kKilobytesPerMib;
}

}  // namespace

void bench_analysis(const Settings& settings) {
  const Synthetic small({.mib = 1, .touched_pages = 16});
  const double small_size = slim_kilobytes(small);
  print_row("Slim core of a small three-thread program", "KB", small_size, "limit", 75, 1);
  print_row("The same", "KB", small_size, "gcore", gcore_kilobytes(small), 1.0 / 100);

  Redis redis(settings.mib);
  print_row("Slim core of Redis", "KB", slim_kilobytes(redis), "limit", 256, 1);
  const Samples live = Samples::take(settings.runs, [&](Samples& round) {
    round.add("slim",
              time_memimg(redis, {"core", redis.id(), "--slim", "-o", "slim"}, "slim").stall_ms);
    const Finished report = memimg({"report", redis.id()});
    round.add("report", report.ms);
    round.add("report size", static_cast<double>(report.output.size()) / 1000);
    const Timing gcore = time_gcore(redis);
    round.add("gcore stall", gcore.stall_ms);
    round.add("gcore", gcore.finished.ms);
  });
  print_row("Its freeze", "ms", live.median("slim"), "gcore", live.median("gcore stall"),
            1.0 / 100);
  print_row("`report PID` of Redis", "ms", live.median("report"), "gcore", live.median("gcore"),
            0.1);
  print_row("Its size", "KB", live.median("report size"), "gcore", gcore_kilobytes(redis), 0.001);

  memimg({"dump", redis.id(), "-D", "chain/1"});
  redis.change(0.01);
  memimg({"dump", redis.id(), "-D", "chain/2", "--parent", "chain/1"});
  memimg({"core", "chain/1", "-o", "core"});
  const std::string literal = "user1234567@example.com";
  const Samples stored = Samples::take(settings.runs, [&](Samples& round) {
    round.add("ours", memimg({"grep", "-c", literal, "chain/1"}, 1).ms);
    round.add("grep", run({"env", "LC_ALL=C", "grep", "-c", "-a", "-F", literal, "core"}, 1).ms);
    round.add("diff", memimg({"diff", "chain/1", "chain/2"}, 1).ms);
    round.add("floor", time_hash_floor(redis));
  });
  print_row("`grep` of a literal", "ms", stored.median("ours"), "grep -c -a -F on the core",
            stored.median("grep"), 1);
  print_row("`diff` of neighbours, 1% changed", "ms", stored.median("diff"), "hash floor",
            stored.median("floor"), 0.2);
  remove_all({"chain", "core"});
}

}  // namespace memimg::bench
