// Restorable dumps and restores, beside CRIU alone.
#include <fmt/core.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

using namespace std::chrono_literals;
namespace fs = std::filesystem;

// The ways to dump and restore one target. Each restore ends the process that is there first, and
// returns when it began.
class Contenders {
 public:
  Contenders(const Target& target, std::string criu) : target_(target), criu_(std::move(criu)) {}
  Contenders(const Contenders&) = delete;
  Contenders& operator=(const Contenders&) = delete;
  ~Contenders() { kill(target_.pid(), SIGKILL); }

  Words our_dump(const std::string& directory, const Words& more = {}) const {
    Words words{"dump",      target_.id(), "--restorable", "-D", directory,
                "--no-sync", "--json",     "--criu",       criu_};
    words.insert(words.end(), more.begin(), more.end());
    return words;
  }

  void criu_dump(const std::string& directory) const {
    fs::create_directory(directory);
    run({criu_, "dump", "-t", target_.id(), "-D", directory, "--leave-running"});
  }

  Clock::time_point restore_with_memimg(Words arguments) {
    end();
    arguments.insert(arguments.begin(), {"restore", "--json", "--criu", criu_});
    const auto start = Clock::now();
    const std::string result = memimg(arguments).output;
    if (result.find("\"daemon_pid\":null") == std::string::npos)
      our_daemon_ = static_cast<int>(json_number(result, "daemon_pid"));
    return start;
  }

  Clock::time_point restore_plainly(
      const std::string& directory, const std::function<void()>& prepare = [] {}) {
    end();
    const auto start = Clock::now();
    prepare();
    run({criu_, "restore", "-d", "-D", directory});
    return start;
  }

  // The time that its daemon takes to start is not counted.
  Clock::time_point restore_with_stock_daemon(const std::string& directory) {
    end();
    fs::remove(directory + "/lazy-pages.socket");
    stock_daemon_.emplace(Words{criu_, "lazy-pages", "-D", directory});
    while (!fs::exists(directory + "/lazy-pages.socket")) std::this_thread::sleep_for(5ms);
    std::this_thread::sleep_for(5ms);
    const auto start = Clock::now();
    run({criu_, "restore", "-d", "--lazy-pages", "-D", directory});
    return start;
  }

  // Returns the peak memory of our daemon, if that is the one that was running.
  double await_every_page() {
    if (stock_daemon_) stock_daemon_->wait();
    stock_daemon_.reset();
    rusage usage{};
    int status = 0;
    if (our_daemon_ != 0 &&
        (wait4(std::exchange(our_daemon_, 0), &status, 0, &usage) < 0 || status != 0))
      throw std::runtime_error("our lazy-pages daemon failed");
    return static_cast<double>(usage.ru_maxrss) / 1024;
  }

 private:
  void end() {
    await_every_page();
    kill(target_.pid(), SIGKILL);
    waitpid(target_.pid(), nullptr, 0);
  }

  const Target& target_;
  std::string criu_;
  std::optional<Process> stock_daemon_;
  int our_daemon_ = 0;
};

void print_memory(const std::string& figure, double peak_mib, const Settings& settings) {
  print_row("Peak memory of " + figure, "MiB", peak_mib, "64 MiB + 1%",
            64 + static_cast<double>(settings.mib) / 100, 1);
}

void bench_increment(const std::string& name, Target& target, const Settings& settings) {
  const Contenders contenders(target, settings.criu);
  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    round.add("full", memimg(contenders.our_dump("base", {"--compress=zstd"})).peak_mib);
    target.change(0.01);
    const Timing ours =
        time_memimg(target, contenders.our_dump("out", {"--parent", "base"}), "out");
    round.add("ours", ours.stall_ms);
    round.add("peak", ours.finished.peak_mib);
    round.add("written", ours.finished.written_mib);
    round.add("changed",
              json_number(ours.finished.output, "pages_stored") * getpagesize() / (1 << 20));
    round.add("criu", target.stall_during([&] { contenders.criu_dump("out"); }));
    remove_all({"base", "out"});
  });
  print_row("Freeze of `--restorable --parent`, 1% changed, " + name, "ms", samples.median("ours"),
            "criu dump", samples.median("criu"), 1);
  print_row("Written by that dump, with scratch", "MiB", samples.median("written"),
            "1.05 x changed + 256 KiB", 1.05 * samples.median("changed") + 0.25, 1);
  print_memory("that dump, or a full one with zstd",
               std::max(samples.median("peak"), samples.median("full")), settings);
}

void bench_first_reads(const Settings& settings) {
  constexpr double kShare = 0.05;
  const Synthetic target({settings.mib, settings.mib * (1 << 20) / getpagesize()});
  Contenders contenders(target, settings.criu);
  memimg(contenders.our_dump("ours"));
  contenders.criu_dump("theirs");
  contenders.restore_with_memimg({"ours", "--working-set", "hot", "--record", "5s"});
  target.read(kShare);

  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    const auto add_reads = [&](const std::string& name, Clock::time_point start) {
      target.read(0);
      round.add(name + " answer", milliseconds_since(start));
      const auto reading = Clock::now();
      target.read(kShare);
      round.add(name + " read", milliseconds_since(reading));
      round.add(name, milliseconds_since(start));
    };
    add_reads("recorded", contenders.restore_with_memimg({"ours", "--working-set", "hot"}));
    add_reads("plain", contenders.restore_plainly("theirs"));
    add_reads("lazy", contenders.restore_with_memimg({"ours", "--lazy"}));
    add_reads("stock", contenders.restore_with_stock_daemon("theirs"));
    auto start = contenders.restore_with_memimg({"ours", "--lazy"});
    round.add("peak", contenders.await_every_page());
    round.add("all", milliseconds_since(start));
    start = contenders.restore_with_stock_daemon("theirs");
    contenders.await_every_page();
    round.add("stock all", milliseconds_since(start));
  });
  const bool plain_wins = samples.median("plain") < samples.median("stock");
  print_row("Restore, first answer and a recorded scattered 5% read", "ms",
            samples.median("recorded"), plain_wins ? "plain restore" : "stock lazy restore",
            samples.median(plain_wins ? "plain" : "stock"), 0.2);
  print_row("The same", "ms", samples.median("recorded"),
            plain_wins ? "stock lazy restore" : "plain restore",
            samples.median(plain_wins ? "stock" : "plain"));
  // Neither part is ours to shorten.
  print_row("The same", "ms", samples.median("recorded"),
            "stock lazy's first answer + the read after a plain restore",
            samples.median("stock answer") + samples.median("plain read"));
  print_row("The same with no recording", "ms", samples.median("lazy"), "stock lazy restore",
            samples.median("stock"), 0.6);
  print_row("Until every page is in", "ms", samples.median("all"), "stock lazy restore",
            samples.median("stock all"), 0.6);
  print_memory("that daemon", samples.median("peak"), settings);
  remove_all({"ours", "theirs", "hot"});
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
  Samples rates;
  int windows = 0;
  serve_gets(redis, [&](double rate) {
    rates.add("rate", rate);
    return ++windows == 40;
  });
  return rates.median("rate");
}

void bench_redis(const Settings& settings) {
  constexpr int kDepth = 100;
  Redis redis(settings.mib);
  Contenders contenders(redis, settings.criu);
  memimg(contenders.our_dump("chain/1", {"--compress=zstd"}));
  for (int level = 2; level <= kDepth; ++level) {
    redis.change(0.01);
    memimg(
        contenders.our_dump(fmt::format("chain/{}", level),
                            {"--compress=zstd", "--parent", fmt::format("chain/{}", level - 1)}));
  }
  const std::string deep = fmt::format("chain/{}", kDepth);
  memimg({"flatten", deep, "-D", "flat", "--no-sync"});
  const double usual_rate = usual_rate_of(redis);

  const Samples samples = Samples::take(settings.runs, [&](Samples& round) {
    const auto add_service = [&](const std::string& name, Clock::time_point start) {
      redis.get(1, [] { return true; });
      round.add(name, milliseconds_since(start));
      serve_gets(redis, [&](double rate) {
        return rate >= 0.9 * usual_rate || milliseconds_since(start) > 30'000;
      });
      round.add(name + " full", milliseconds_since(start));
    };
    add_service("deep", contenders.restore_with_memimg({deep, "--lazy"}));
    round.add("peak", contenders.await_every_page());
    add_service("plain", contenders.restore_plainly("flat"));
    add_service("flat", contenders.restore_with_memimg({"flat", "--lazy"}));
    add_service("stock", contenders.restore_with_stock_daemon("flat"));
    for (const std::string& chain : {std::string("chain/2"), deep}) {
      round.add(chain, milliseconds_since(contenders.restore_with_memimg({chain})));
      round.add(chain + " by hand", milliseconds_since(contenders.restore_plainly("out", [&] {
                  memimg({"flatten", chain, "-D", "out", "--no-sync"});
                })));
      remove_all({"out"});
    }
  });
  print_row("Redis's first `GET` from a zstd chain 100 deep", "ms", samples.median("deep"),
            "plain restore, flat", samples.median("plain"), 0.2);
  print_row("Its time to 90% of its throughput", "ms", samples.median("deep full"),
            "plain restore, flat", samples.median("plain full"));
  print_memory("that daemon", samples.median("peak"), settings);
  print_row("Redis's first `GET` from a flat directory", "ms", samples.median("flat"),
            "stock lazy restore", samples.median("stock"));
  print_row("Its time to 90% of its throughput", "ms", samples.median("flat full"),
            "stock lazy restore", samples.median("stock full"));
  print_row("Restore of Redis that is not lazy, zstd chain 2 deep", "ms", samples.median("chain/2"),
            "flatten, then criu restore", samples.median("chain/2 by hand"), 0.7);
  print_row("The same, 100 deep", "ms", samples.median(deep), "flatten, then criu restore",
            samples.median(deep + " by hand"), 0.7);
  remove_all({"chain", "flat"});
}

}  // namespace

void bench_restore(const Settings& settings) {
  if (settings.criu.empty()) return void(std::fputs("restore is skipped: give --criu\n", stderr));
  // CRIU caches its probes of the kernel only in a /run that is in memory, as it usually is.
  if (unshare(CLONE_NEWNS) != 0 ||
      mount(nullptr, "/", nullptr, MS_REC | MS_PRIVATE, nullptr) != 0 ||
      mount("none", "/run", "tmpfs", 0, nullptr) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot mount a /run of our own");
  prctl(PR_SET_CHILD_SUBREAPER, 1);
  {
    Redis redis(settings.mib);
    bench_increment("Redis", redis, settings);
  }
  {
    Synthetic synthetic({settings.mib});
    bench_increment("synthetic", synthetic, settings);
  }
  bench_first_reads(settings);
  bench_redis(settings);
}

}  // namespace memimg::bench
