#pragma once

#include <atomic>
#include <cstdint>

namespace memimg::bench {

// Names the file through which the probe and the benchmark share a ProbeState.
inline constexpr const char* kProbeVariable = "MEMIMG_PROBE";
inline constexpr int kProbeSleepUs = 100;

struct ProbeState {
  std::atomic<int64_t> longest_gap_ns;
  std::atomic<uint64_t> turns;
  // If it is above 0, the probe starts in the child of the fork that counts it down to 0.
  std::atomic<int> forks_to_go;
  std::atomic<int> pid;
};

}  // namespace memimg::bench
