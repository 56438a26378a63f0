#include "tools/bench/machine.h"

#include <fmt/core.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <thread>

#include "tools/bench/postgres.h"
#include "tools/bench/process.h"

namespace memimg::bench {
namespace {

// As ", gdb 13.1", or nothing if it is not installed.
std::string version_of(const std::string& name, const std::string& program) {
  if (!is_installed(program)) return "";
  const std::string version =
      first_line({"sh", "-c", R"("$0" --version | grep -oE '[0-9]+(\.[0-9]+)+' || :)", program});
  return fmt::format(", {} {}", name, version);
}

}  // namespace

std::string describe_machine(const std::string& criu) {
  utsname system{};
  uname(&system);
  const std::string processor =
      first_line({"sh", "-c", "LC_ALL=C lscpu | sed -n 's/^ *Model name: *//p'"});
  const bool is_virtual = !run({"grep", "-w", "hypervisor", "/proc/cpuinfo"}, 1).output.empty();
  const double gib = static_cast<double>(sysconf(_SC_PHYS_PAGES)) * getpagesize() / (1 << 30);
  return fmt::format("{} cores of {} ({}{}), {:.0f} GiB of memory, Linux {}, {}",
                     std::thread::hardware_concurrency(), processor, system.machine,
                     is_virtual ? ", a virtual machine" : "", gib, system.release,
                     first_line({"findmnt", "-no", "FSTYPE", "-T", "."})) +
         version_of("gdb", "gdb") + version_of("CRIU", criu) + version_of("Redis", "redis-server") +
         version_of("PostgreSQL", Postgres::program("postgres")) + version_of("Podman", "podman") +
         version_of("lz4", "lz4") + version_of("zstd", "zstd") + ".";
}

}  // namespace memimg::bench
