// Slim cores, reports, grep and diff.
#include "tools/bench/redis.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

constexpr double kKilobytesPerMib = 1048.576;

Words slim_command(const Target& target) {
  return memimg_command({"core", target.id(), "--slim", "-o", "slim"});
}

double slim_kilobytes(const Target& target) {
  run(slim_command(target));
  const double size = file_mib("slim") * kKilobytesPerMib;
  remove_all({"slim"});
  return size;
}

void bench_sizes(const Redis& redis, const std::string& name, Report& report) {
  const auto add = [&](const std::string& figure, double ours, const std::string& peer,
                       double theirs, double at_most) {
    report.add(Question::kDisk, {figure, "KB", ours, peer, theirs, at_most});
  };
  const Synthetic small({.mib = 1, .touched_pages = 16});
  const std::string figure = "Slim core of a small three-thread program";
  const double size = slim_kilobytes(small);
  add(figure, size, "limit", 75, 1);
  add(figure, size, "gcore", gcore_mib(small) * kKilobytesPerMib, 1.0 / 100);
  add("Slim core of " + name, slim_kilobytes(redis), "limit", 256, 1);
  add("Report on " + name, static_cast<double>(memimg({"report", redis.id()}).output.size()) / 1000,
      "gcore", gcore_mib(redis) * kKilobytesPerMib, 0.001);
}

void bench_looks(const Redis& redis, const std::string& name, const Settings& settings,
                 Report& report) {
  Results results =
      compare(settings.rounds(),
              {{"slim", with_noise(redis, stalling(redis, slim_command(redis), {"slim"}))},
               {"report", timed(memimg_command({"report", redis.id()}))},
               {"gcore", gcore(redis)}});
  const std::string freeze = "Freeze of a slim core, " + name;
  report.add(Question::kStopped, {freeze, "ms", results["slim"]["stall"], "gcore",
                                  results["gcore"]["stall"], 1.0 / 100});
  report.add(Question::kStopped, {freeze, "ms", results["slim"]["stall"],
                                  "longest gap with no dump", results["slim"]["noise"]});
  report.add(Question::kDebug, {"`report PID` of " + name, "ms", results["report"]["total"],
                                "gcore", results["gcore"]["total"], 0.1});
}

void bench_searches(Redis& redis, const Settings& settings, Report& report) {
  memimg({"dump", redis.id(), "-D", "chain/1"});
  redis.change(0.01);
  memimg({"dump", redis.id(), "-D", "chain/2", "--parent", "chain/1"});
  memimg({"core", "chain/1", "-o", "core"});
  const std::string literal = "user1234567@example.com";
  Results results = compare(
      settings.light_rounds(),
      {{"ours", timed(memimg_command({"grep", "-c", literal, "chain/1"}), {}, 1)},
       {"grep", timed({"env", "LC_ALL=C", "grep", "-c", "-a", "-F", literal, "core"}, {}, 1)},
       {"diff", timed(memimg_command({"diff", "chain/1", "chain/2"}), {}, 1)},
       {"floor", hash_floor(redis)}});
  report.add(Question::kDebug, {"`grep` of a literal", "ms", results["ours"]["total"],
                                "grep -c -a -F on the core", results["grep"]["total"], 1});
  report.add(Question::kDebug, {"`diff` of neighbours, 1% changed", "ms", results["diff"]["total"],
                                "hash floor", results["floor"]["total"], 0.2});
}

}  // namespace

void bench_analysis(const Settings& settings, Report& report) {
  Redis redis(settings.mib);
  const std::string name = size_name(settings.mib) + " Redis";
  bench_sizes(redis, name, report);
  bench_looks(redis, name, settings, report);
  bench_searches(redis, settings, report);
}

}  // namespace memimg::bench
