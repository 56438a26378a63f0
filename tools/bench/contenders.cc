#include "tools/bench/contenders.h"

#include <unistd.h>

#include <filesystem>
#include <thread>

#include "tools/bench/conditions.h"

namespace memimg::bench {
namespace {

constexpr double kMib = 1 << 20;

// The floors time themselves, to leave out finding the pages.
Turn floor_of(const Target& target, const Words& arguments) {
  return [command = Words{built("bench_floor"), target.id()} + arguments] {
    const double ms = std::stod(run(command).output);
    remove_all({"floor"});
    return Readings{{"total", ms}};
  };
}

}  // namespace

Turn timed(const Words& command, const Words& outputs, int worst_status) {
  return [=] {
    const Finished finished = run(command, worst_status);
    remove_all(outputs);
    return Readings{{"total", finished.ms}, {"peak", finished.peak_mib}};
  };
}

Turn stalling(const Target& target, const Words& command, const Words& outputs) {
  return [=, &target] {
    Finished finished;
    const double stall = target.probe().stall_during([&] { finished = run(command); });
    remove_all(outputs);
    Readings readings{{"stall", stall},
                      {"total", finished.ms},
                      {"peak", finished.peak_mib},
                      {"to disk", finished.written_mib}};
    if (finished.output.starts_with('{')) {
      readings["frozen"] = json_number(finished.output, "frozen_ms");
      readings["written"] = json_number(finished.output, "bytes_written") / kMib;
      readings["changed"] = json_number(finished.output, "pages_stored") * getpagesize() / kMib;
    }
    return readings;
  };
}

Turn with_noise(const Target& target, const Turn& turn, Start start) {
  return [=, &target] {
    Readings readings = turn();
    const std::chrono::duration<double, std::milli> length(readings.at("total"));
    settle(start, 0);
    readings["noise"] = target.probe().stall_during([&] { std::this_thread::sleep_for(length); });
    return readings;
  };
}

Turn plain_dump(const Target& target, const Words& flags) {
  return stalling(target,
                  memimg_command({"dump", target.id(), "-D", "out", "--no-sync", "--json"}) + flags,
                  {"out"});
}

Turn live_dump(const Target& target, const Words& flags) {
  return with_noise(target, plain_dump(target, Words{"--live"} + flags), Start::kCold);
}

Turn gcore(const Target& target) {
  const std::string id = std::to_string(target.probed_pid());
  return stalling(target, {"gcore", "-o", "timed", id}, {"timed." + id});
}

Turn criu_turn(const std::string& criu, const Target& target) {
  return [criu, &target] { return stalling(target, criu_dump(criu, target, "criu"), {"criu"})(); };
}

Turn hash_floor(const Target& target) { return floor_of(target, {"hash"}); }
Turn copy_floor(const Target& target) { return floor_of(target, {"copy", "floor"}); }

Words criu_dump(const std::string& criu, const Target& target, const std::string& directory) {
  std::filesystem::create_directory(directory);
  return {criu, "dump", "-t", target.id(), "-D", directory, "--leave-running"};
}

std::string write_gcore(const Target& target) {
  const std::string id = std::to_string(target.probed_pid());
  run({"gcore", "-o", "gcore", id});
  return "gcore." + id;
}

double gcore_mib(const Target& target) {
  const std::string core = write_gcore(target);
  const double mib = file_mib(core);
  remove_all({core});
  return mib;
}

double json_number(const std::string& json, const std::string& key) {
  const size_t at = json.find('"' + key + "\":");
  if (at == std::string::npos) throw std::runtime_error("memimg did not report " + key);
  return std::stod(json.substr(at + key.size() + 3));
}

}  // namespace memimg::bench
