// The parts of the benchmark, and what they share.
#pragma once

#include "tools/bench/contenders.h"
#include "tools/bench/report.h"

namespace memimg::bench {

struct Settings {
  uint64_t mib = 1024;
  int runs = 9;
  std::string criu;  // Its path; empty to leave it out.

  Rounds rounds() const;
  // For contenders that take next to no memory, so that none need be warmed.
  Rounds light_rounds() const;
  // For turns of many seconds, which a warm-up would not change.
  Rounds large_rounds() const;
};

// Thrown by a part that cannot run here.
struct Skipped : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// Throws Skipped if there is no CRIU.
void prepare_for_criu(const Settings& settings);

// As "1 GiB" or "256 MiB".
std::string size_name(uint64_t mib);

// A row that holds `peak_mib` to `allowance_mib` and a hundredth of the target.
void add_peak_memory(Report& report, const std::string& of, const Figure& peak_mib,
                     double target_mib, int allowance_mib = 48);
// A row that holds what an incremental dump wrote to what had changed.
void add_written(Report& report, const std::string& by, const Figure& written_mib,
                 const Figure& changed_mib);
// The rows for the contenders "live" and "gcore": the stall, and the machine's own noise.
void add_live_stall(Report& report, const std::string& of, const Results& results, double at_most);
// Compares the freeze of a plain dump with gcore's, both from a cold start.
void bench_cold_freeze(const Target& target, const std::string& name, const Rounds& rounds,
                       Report& report);

// Makes the store "deep", with this share of the target's pages changed in each level.
void record_chain(ChangingTarget& target, double share, int depth);

// Each starts in an empty directory.
using Part = void(const Settings&, Report&);
Part bench_dump_redis, bench_dump_synthetic, bench_dump_cold, bench_dump_sparse;
Part bench_export_chain, bench_export_criu, bench_export_open;
Part bench_live_redis, bench_live_podman, bench_live_postgres, bench_live_shared,
    bench_live_io_uring, bench_live_watch;
Part bench_tracking_huge, bench_tracking_redis;
Part bench_store_redis, bench_store_forks;
Part bench_history_redis, bench_history_keep;
Part bench_analysis;
Part bench_open_gdb, bench_open_mount, bench_open_archive, bench_open_history;
Part bench_restore_dumps, bench_restore_reads, bench_restore_redis;
Part bench_remote_copy, bench_remote_reads, bench_remote_deep, bench_remote_restore;
Part bench_large_redis, bench_large_cold;

}  // namespace memimg::bench
