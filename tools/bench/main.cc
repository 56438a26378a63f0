#include <CLI/CLI.hpp>
#include <fmt/core.h>
#include <unistd.h>

#include <array>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <set>

#include "tools/bench/machine.h"
#include "tools/bench/suite.h"

namespace memimg::bench {
namespace {

namespace fs = std::filesystem;

struct NamedPart {
  std::string_view name;
  Part* run;

  std::string_view section() const { return name.substr(0, name.find('-')); }
};

// In the order of their rows.
constexpr auto kParts = std::to_array<NamedPart>({
    {"live-redis", bench_live_redis},         {"live-podman", bench_live_podman},
    {"live-postgres", bench_live_postgres},   {"live-shared", bench_live_shared},
    {"live-io-uring", bench_live_io_uring},   {"live-watch", bench_live_watch},
    {"dump-redis", bench_dump_redis},         {"dump-synthetic", bench_dump_synthetic},
    {"dump-cold", bench_dump_cold},           {"dump-sparse", bench_dump_sparse},
    {"large-cold", bench_large_cold},         {"large-redis", bench_large_redis},
    {"export-chain", bench_export_chain},     {"export-criu", bench_export_criu},
    {"export-open", bench_export_open},       {"tracking-redis", bench_tracking_redis},
    {"tracking-huge", bench_tracking_huge},   {"store-redis", bench_store_redis},
    {"store-forks", bench_store_forks},       {"history-redis", bench_history_redis},
    {"history-keep", bench_history_keep},     {"analysis", bench_analysis},
    {"open-mount", bench_open_mount},         {"open-archive", bench_open_archive},
    {"open-history", bench_open_history},     {"large-gdb", bench_open_gdb},
    {"restore-dumps", bench_restore_dumps},   {"restore-reads", bench_restore_reads},
    {"restore-redis", bench_restore_redis},   {"remote-copy", bench_remote_copy},
    {"remote-reads", bench_remote_reads},     {"remote-deep", bench_remote_deep},
    {"remote-restore", bench_remote_restore},
});

std::set<std::string> known_names() {
  std::set<std::string> names{"all"};
  for (const NamedPart& part : kParts) {
    names.emplace(part.name);
    names.emplace(part.section());
  }
  return names;
}

bool is_chosen(const NamedPart& part, const Words& names) {
  if (names.empty()) return part.section() != "large";
  return std::ranges::any_of(names, [&](const std::string& name) {
    return name == "all" || name == part.name || name == part.section();
  });
}

// A new current directory, which other users may pass through: PostgreSQL will not run as root.
class WorkDirectory {
 public:
  explicit WorkDirectory(const fs::path& parent) : path_(parent / "memimg-bench-XXXXXX") {
    if (mkdtemp(path_.data()) == nullptr)
      throw std::system_error(errno, std::generic_category(), parent);
    fs::permissions(path_, fs::perms::others_exec, fs::perm_options::add);
    fs::current_path(path_);
  }
  WorkDirectory(const WorkDirectory&) = delete;
  WorkDirectory& operator=(const WorkDirectory&) = delete;
  ~WorkDirectory() {
    std::error_code ignored;
    fs::remove_all(path_, ignored);
  }

 private:
  std::string path_;
};

std::string describe_run(const Settings& settings, const fs::path& parent) {
  const WorkDirectory directory(parent);
  return fmt::format(
      "{}\nRounds: {}, and {} in `large`. Figures are medians (lowest to highest).\n",
      describe_machine(settings.criu), settings.runs, settings.large_rounds().count);
}

// A part that fails does not stop the others, and the tables say that it is missing.
int run_parts(const Words& names, const Settings& settings, const fs::path& parent) {
  const std::string heading = describe_run(settings, parent);
  Report report(std::cerr);
  std::string missing;
  int status = 0;
  for (const NamedPart& part : kParts) {
    if (!is_chosen(part, names)) continue;
    const WorkDirectory directory(parent);
    const auto start = Clock::now();
    try {
      part.run(settings, report);
      std::cerr << fmt::format("{} took {:.0f} s\n", part.name, milliseconds_since(start) / 1000);
    } catch (const Skipped& reason) {
      std::cerr << part.name << " is skipped: " << reason.what() << '\n';
      missing += fmt::format("`{}` was skipped: {}.\n", part.name, reason.what());
    } catch (const std::exception& error) {
      std::cerr << part.name << " failed: " << error.what() << '\n'
                << std::string(std::istreambuf_iterator<char>(std::ifstream("stderr.log").rdbuf()),
                               {});
      missing += fmt::format("`{}` **failed**.\n", part.name);
      status = 1;
    }
  }
  std::cout << heading << missing << report.markdown();
  return status;
}

}  // namespace
}  // namespace memimg::bench

int main(int argc, char** argv) try {
  using namespace memimg::bench;
  Words names;
  Settings settings;
  std::string directory = "/var/tmp";
  CLI::App app("Times memimg beside gcore, CRIU and the floors, and prints tables in Markdown.");
  app.add_option("SECTION", names, "A section or one part of it (default: all but large)")
      ->check(CLI::IsMember(known_names()));
  app.add_option("--mib", settings.mib, "The size of the targets")
      ->check(CLI::Range(16, 1 << 20))
      ->capture_default_str();
  app.add_option("--runs", settings.runs, "Rounds after the warm-up; `large` takes 3 at most")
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
  return run_parts(names, settings, std::filesystem::absolute(directory));
} catch (const std::exception& error) {
  std::cerr << "memimg_bench: " << error.what() << '\n';
  return 1;
}
