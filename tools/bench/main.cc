#include <CLI/CLI.hpp>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <iostream>

#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

namespace fs = std::filesystem;

int run_sections(const std::vector<Section*>& sections, const Settings& settings,
                 const std::string& parent) {
  std::string directory = fs::absolute(parent) / "memimg-bench-XXXXXX";
  if (mkdtemp(directory.data()) == nullptr)
    throw std::system_error(errno, std::generic_category(), parent);
  fs::current_path(directory);
  int status = 0;
  try {
    std::cout << "| Figure | memimg | Against | Ratio | Target |\n|---|---|---|---|---|"
              << std::endl;
    for (Section* section : sections) section(settings);
  } catch (const std::exception& error) {
    std::cerr << "memimg_bench: " << error.what() << '\n' << std::ifstream("stderr.log").rdbuf();
    status = 1;
  }
  fs::remove_all(directory);
  return status;
}

}  // namespace
}  // namespace memimg::bench

int main(int argc, char** argv) try {
  using namespace memimg::bench;
  const std::map<std::string, Section*> known{
      {"dump", bench_dump},         {"export", bench_export},   {"live", bench_live},
      {"tracking", bench_tracking}, {"store", bench_store},     {"history", bench_history},
      {"analysis", bench_analysis}, {"restore", bench_restore}, {"large", bench_large}};
  Words names{"dump", "export", "live", "tracking", "store", "history", "analysis", "restore"};
  Settings settings;
  std::string directory = "/var/tmp";
  CLI::App app("Times memimg beside gcore, CRIU and the floors, and prints medians as Markdown.");
  app.add_option("SECTION", names, "What to measure (default: all but large)")
      ->check(CLI::IsMember(known));
  app.add_option("--mib", settings.mib, "The size of the targets")
      ->check(CLI::Range(16, 1 << 20))
      ->capture_default_str();
  app.add_option("--runs", settings.runs, "Rounds after the warm-up")
      ->check(CLI::PositiveNumber)
      ->capture_default_str();
  app.add_option("--criu", settings.criu,
                 "The path of a criu to compare with, which `restore` needs")
      ->check(CLI::ExistingFile);
  app.add_option("--directory", directory, "Where to write")
      ->check(CLI::ExistingDirectory)
      ->capture_default_str();
  CLI11_PARSE(app, argc, argv);
  if (!settings.criu.empty()) settings.criu = std::filesystem::absolute(settings.criu);
  std::vector<Section*> sections;
  for (const std::string& name : names) sections.push_back(known.at(name));
  return run_sections(sections, settings, directory);
} catch (const std::exception& error) {
  std::cerr << "memimg_bench: " << error.what() << '\n';
  return 1;
}
