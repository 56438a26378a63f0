#include "tools/bench/suite.h"

#include <fmt/core.h>

#include <algorithm>

namespace memimg::bench {

Samples Samples::take(int runs, const std::function<void(Samples&)>& round) {
  Samples warm_up;
  round(warm_up);
  Samples samples;
  for (int i = 0; i < runs; ++i) round(samples);
  return samples;
}

double Samples::median(const std::string& name) const {
  std::vector<double> values = values_.at(name);
  std::ranges::sort(values);
  return values[values.size() / 2];
}

void print_row(const std::string& figure, const std::string& unit, double ours,
               const std::string& peer, double theirs, std::optional<double> at_most) {
  const auto amount = [&](double value) {
    return fmt::format("{:.{}f} {}", value, value < 1 ? 3 : value < 100 ? 1 : 0, unit);
  };
  const auto ratio = [](double value) {
    return value > 0 && value < 0.1 ? fmt::format("1/{:.0f}", 1 / value)
                                    : fmt::format("{:.2f}", value);
  };
  const std::string verdict =
      at_most ? ratio(*at_most) + (ours / theirs <= *at_most ? "" : ", **missed**") : "";
  std::puts(fmt::format("| {} | {} | {}: {} | {} | {} |", figure, amount(ours), peer,
                        amount(theirs), ratio(ours / theirs), verdict)
                .c_str());
  std::fflush(stdout);
}

Timing time_memimg(const Target& target, const Words& arguments, const std::string& output) {
  Finished finished;
  const double stall = target.stall_during([&] { finished = memimg(arguments); });
  remove_all({output});
  return {stall, finished};
}

std::string write_gcore(const Target& target) {
  run({"gcore", "-o", "gcore", target.id()});
  return "gcore." + target.id();
}

Timing time_gcore(const Target& target) {
  Finished finished;
  const double stall = target.stall_during([&] {
    finished = run({"gcore", "-o", "timed", target.id()});
  });
  remove_all({"timed." + target.id()});
  return {stall, finished};
}

double time_hash_floor(const Target& target) {
  return std::stod(run({built("bench_floor"), target.id(), "hash"}).output);
}

double time_copy_floor(const Target& target) {
  const double ms = std::stod(run({built("bench_floor"), target.id(), "copy", "floor"}).output);
  remove_all({"floor"});
  return ms;
}

double time_copy(const std::string& path) {
  const double ms = run({"cp", "--reflink=never", path, "copy"}).ms;
  remove_all({"copy"});
  return ms;
}

double json_number(const std::string& json, const std::string& key) {
  return std::stod(json.substr(json.find('"' + key + "\":") + key.size() + 3));
}

}  // namespace memimg::bench
