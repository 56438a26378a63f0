// Restorable dumps and restores, beside CRIU alone.
#include <fmt/core.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>

#include <algorithm>
#include <utility>

#include "tools/bench/redis.h"
#include "tools/bench/restorer.h"
#include "tools/bench/suite.h"
#include "tools/bench/synthetic_target.h"

namespace memimg::bench {
namespace {

constexpr int kAllowanceMib = 64;

// Each turn starts with the process gone.
Results compare_restores(Restorer& restorer, const Settings& settings,
                         std::vector<Contender> contenders) {
  for (Contender& contender : contenders) contender.prepare = [&] { restorer.end(); };
  return compare(settings.rounds(), contenders);
}

void bench_restorable(ChangingTarget& target, const std::string& kind, const Settings& settings,
                      Report& report) {
  const Restorer restorer(target, settings.criu);
  double full_peak_mib = 0;
  const auto make_parent = [&] {
    full_peak_mib = run(restorer.our_dump("base", {"--compress=zstd"})).peak_mib;
    target.change(0.01);
  };
  const Turn ours = [&] {
    Readings readings =
        stalling(target, restorer.our_dump("out", {"--parent", "base"}), {"base", "out"})();
    readings["peak"] = std::max(readings["peak"], full_peak_mib);
    return readings;
  };
  Results results = compare(settings.rounds(), {{"ours", ours, Start::kWarm, make_parent},
                                                {"criu", criu_turn(settings.criu, target)}});
  const std::string name = size_name(settings.mib) + " " + kind;
  const std::string what = "`--restorable --parent`, 1% changed, " + name;
  report.add(Question::kStopped, {"Freeze of " + what, "ms", results["ours"]["stall"], "CRIU",
                                  results["criu"]["stall"], 1});
  add_written(report, what + ", with scratch", results["ours"]["to disk"],
              results["ours"]["changed"]);
  add_peak_memory(report, "`--restorable`, with zstd or `--parent`, " + name,
                  results["ours"]["peak"], static_cast<double>(settings.mib), kAllowanceMib);
}

// Random GETs a second, in each 50 ms, until `is_enough`.
void serve_gets(const Redis& redis, const std::function<bool(double rate)>& is_enough) {
  constexpr uint64_t kAtOnce = 16;
  auto start = Clock::now();
  double gets = 0;
  redis.get(kAtOnce, [&] {
    gets += kAtOnce;
    const double ms = milliseconds_since(start);
    if (ms < 50) return false;
    start = Clock::now();
    return is_enough(std::exchange(gets, 0) * 1000 / ms);
  });
}

double usual_rate_of(const Redis& redis) {
  Figure rates;
  int windows = 0;
  serve_gets(redis, [&](double rate) {
    rates.add(rate);
    return ++windows == 40;
  });
  return rates.median();
}

// Makes chain/1 to chain/100, and "flat" from the last.
void record_restorable_chain(Redis& redis, const Restorer& restorer) {
  run(restorer.our_dump("chain/1", {"--compress=zstd"}));
  for (int level = 2; level <= 100; ++level) {
    redis.change(0.01);
    run(restorer.our_dump(fmt::format("chain/{}", level),
                          {"--compress=zstd", "--parent", fmt::format("chain/{}", level - 1)}));
  }
  memimg({"flatten", "chain/100", "-D", "flat"});
}

}  // namespace

void prepare_for_criu(const Settings& settings) {
  if (settings.criu.empty()) throw Skipped("give --criu");
  // CRIU caches its probes of the kernel only in a /run that is in memory, as it usually is.
  if (unshare(CLONE_NEWNS) != 0 ||
      mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0 ||
      mount("none", "/run", "tmpfs", 0, nullptr) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot mount a /run of our own");
  prctl(PR_SET_CHILD_SUBREAPER, 1);
}

void bench_restore_dumps(const Settings& settings, Report& report) {
  prepare_for_criu(settings);
  {
    Redis redis(settings.mib);
    bench_restorable(redis, "Redis", settings, report);
  }
  Synthetic synthetic({settings.mib});
  bench_restorable(synthetic, "synthetic", settings, report);
}

void bench_restore_reads(const Settings& settings, Report& report) {
  constexpr double kShare = 0.05;
  prepare_for_criu(settings);
  const Synthetic target({settings.mib, pages_in(static_cast<double>(settings.mib))});
  Restorer restorer(target, settings.criu);
  run(restorer.our_dump("ours"));
  run(criu_dump(settings.criu, target, "theirs"));
  restorer.end();
  restorer.restore_with_memimg({"ours", "--working-set", "hot", "--record", "5s"});
  target.read(kShare);

  const auto reads = [&](Clock::time_point start) {
    target.read(0);
    const double answer = milliseconds_since(start);
    target.read(kShare);
    const double total = milliseconds_since(start);
    return Readings{{"answer", answer}, {"read", total - answer}, {"total", total}};
  };
  const auto every_page = [&](Clock::time_point start) {
    const double peak = restorer.await_every_page();
    return Readings{{"peak", peak}, {"total", milliseconds_since(start)}};
  };
  const auto lazily = [&] { return restorer.restore_with_memimg({"ours", "--lazy"}); };
  const auto stock = [&] { return restorer.restore_with_stock_daemon("theirs"); };
  Results results = compare_restores(
      restorer, settings,
      {{"recorded",
        [&] {
          return reads(restorer.restore_with_memimg({"ours", "--working-set", "hot"}));
        }},
       {"plain", [&] { return reads(restorer.restore_plainly("theirs")); }},
       {"lazy", [&] { return reads(lazily()); }},
       {"stock", [&] { return reads(stock()); }},
       {"all", [&] { return every_page(lazily()); }},
       {"stock all", [&] { return every_page(stock()); }}});

  const auto add_recorded = [&](const std::string& peer, const Figure& theirs, bool has_target) {
    report.add(Question::kRestore, {"Restore, first answer and a recorded scattered 5% read", "ms",
                                    results["recorded"]["total"], peer, theirs,
                                    has_target ? std::optional(0.2) : std::nullopt});
  };
  // The target is against the better of CRIU's two ways.
  const bool plain_wins = results["plain"]["total"].median() < results["stock"]["total"].median();
  add_recorded("plain restore", results["plain"]["total"], plain_wins);
  add_recorded("stock lazy restore", results["stock"]["total"], !plain_wins);
  // Neither part is ours to shorten.
  add_recorded("stock lazy's first answer + the read after a plain restore",
               results["stock"]["answer"] + results["plain"]["read"], false);
  report.add(Question::kRestore,
             {"Restore, first answer and a scattered 5% read with no recording", "ms",
              results["lazy"]["total"], "stock lazy restore", results["stock"]["total"], 0.6});
  report.add(Question::kRestore,
             {"Lazy restore, until every page is in", "ms", results["all"]["total"],
              "stock lazy restore", results["stock all"]["total"], 0.6});
  add_peak_memory(report, "a lazy restore's daemon, plain checkpoint", results["all"]["peak"],
                  static_cast<double>(settings.mib), kAllowanceMib);
}

void bench_restore_redis(const Settings& settings, Report& report) {
  prepare_for_criu(settings);
  Redis redis(settings.mib);
  Restorer restorer(redis, settings.criu);
  record_restorable_chain(redis, restorer);
  const double usual_rate = usual_rate_of(redis);

  const auto service = [&](Clock::time_point start) {
    redis.get(1, [] { return true; });
    const double first = milliseconds_since(start);
    serve_gets(redis, [&](double rate) {
      return rate >= 0.9 * usual_rate || milliseconds_since(start) > 30'000;
    });
    const double full = milliseconds_since(start);
    return Readings{{"first", first}, {"full", full}, {"peak", restorer.await_every_page()}};
  };
  std::vector<Contender> contenders{
      {"deep",
       [&] {
         return service(restorer.restore_with_memimg({"chain/100", "--lazy"}));
       }},
      {"plain", [&] { return service(restorer.restore_plainly("flat")); }},
      {"flat",
       [&] {
         return service(restorer.restore_with_memimg({"flat", "--lazy"}));
       }},
      {"stock", [&] { return service(restorer.restore_with_stock_daemon("flat")); }}};
  const Words depths{"2", "100"};
  for (const std::string& depth : depths) {
    const Turn ours = [&] {
      return Readings{
          {"total", milliseconds_since(restorer.restore_with_memimg({"chain/" + depth}))}};
    };
    const Turn by_hand = [&] {
      const double flatten = memimg({"flatten", "chain/" + depth, "-D", "out", "--no-sync"}).ms;
      const double restore = milliseconds_since(restorer.restore_plainly("out"));
      remove_all({"out"});
      return Readings{{"total", flatten + restore}};
    };
    contenders.insert(contenders.end(), {{depth, ours}, {depth + " by hand", by_hand}});
  }
  Results results = compare_restores(restorer, settings, contenders);

  const auto add_service = [&](const std::string& source, const std::string& ours,
                               const std::string& peer, const std::string& theirs,
                               std::optional<double> at_most) {
    report.add(Question::kRestore,
               {"Redis's first `GET` from " + source, "ms", results[ours]["first"], peer,
                results[theirs]["first"], at_most});
    report.add(Question::kRestore, {"Redis at 90% of its throughput from " + source, "ms",
                                    results[ours]["full"], peer, results[theirs]["full"]});
  };
  add_service("a zstd chain 100 deep", "deep", "plain restore, flat", "plain", 0.2);
  add_service("a flat directory", "flat", "stock lazy restore", "stock", {});
  add_peak_memory(report, "a lazy restore's daemon, zstd chain 100 deep", results["deep"]["peak"],
                  static_cast<double>(settings.mib), kAllowanceMib);
  for (const std::string& depth : depths) {
    report.add(Question::kRestore,
               {"Restore of Redis that is not lazy, zstd chain " + depth + " deep", "ms",
                results[depth]["total"], "flatten, then criu restore",
                results[depth + " by hand"]["total"], 0.7});
  }
}

}  // namespace memimg::bench
