#include "tools/bench/probe_file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/mman.h>
#include <unistd.h>

#include <filesystem>

namespace memimg::bench {

ProbeFile::ProbeFile() {
  static int count = 0;
  directory_ = std::filesystem::absolute(fmt::format("probe-{}", ++count));
  std::filesystem::create_directory(directory_);
  std::filesystem::copy_file(built("libbench_probe.so"), directory_ + "/probe.so");
  const int file = open((directory_ + "/state").c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600);
  if (file < 0 || ftruncate(file, sizeof(ProbeState)) != 0)
    throw std::system_error(errno, std::generic_category(), directory_);
  state_ = static_cast<ProbeState*>(
      mmap(nullptr, sizeof(ProbeState), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
  close(file);
}

ProbeFile::~ProbeFile() { munmap(state_, sizeof(ProbeState)); }

Words ProbeFile::preload() const {
  return {"env", fmt::format("LD_PRELOAD={}/probe.so", directory_),
          fmt::format("{}={}/state", kProbeVariable, directory_)};
}

double ProbeFile::stall_during(const std::function<void()>& work) const {
  const auto await_turns = [&] {
    const uint64_t before = state_->turns;
    await("the probe", [&] { return state_->turns >= before + 2; });
  };
  await_turns();
  state_->longest_gap_ns = 0;
  work();
  await_turns();
  return static_cast<double>(state_->longest_gap_ns) / 1e6;
}

}  // namespace memimg::bench
