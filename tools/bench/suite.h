#pragma once

#include <map>

#include "tools/bench/targets.h"

namespace memimg::bench {

struct Settings {
  uint64_t mib = 1024;
  int runs = 9;
  std::string criu;  // Its path; empty to leave it out.
};

// Measurements by name, taken in turn so that all contenders meet the same noise.
class Samples {
 public:
  // Calls `round` once to warm up, discarding what it adds, and then `runs` times.
  static Samples take(int runs, const std::function<void(Samples&)>& round);

  void add(const std::string& name, double value) { values_[name].push_back(value); }
  bool has(const std::string& name) const { return values_.contains(name); }
  double median(const std::string& name) const;

 private:
  std::map<std::string, std::vector<double>> values_;
};

// One row of the table. `at_most` is the target for ours / theirs, if there is one.
void print_row(const std::string& figure, const std::string& unit, double ours,
               const std::string& peer, double theirs, std::optional<double> at_most = {});

// The contenders. Each writes in the current directory, and removes what it wrote.
struct Timing {
  double stall_ms;
  Finished finished;
};
Timing time_memimg(const Target& target, const Words& arguments, const std::string& output);
Timing time_gcore(const Target& target);
// Leaves its file, and returns the name.
std::string write_gcore(const Target& target);
double time_hash_floor(const Target& target);
double time_copy_floor(const Target& target);
double time_copy(const std::string& path);
// A number from memimg's JSON.
double json_number(const std::string& json, const std::string& key);

using Section = void(const Settings&);
Section bench_dump, bench_export, bench_large, bench_live, bench_tracking, bench_store,
    bench_history, bench_analysis, bench_restore;

}  // namespace memimg::bench
