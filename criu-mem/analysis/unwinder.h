#pragma once

#include <memimg/analysis.h>

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// A fault, with the place in a report's stacks where it happened.
struct FaultSite {
  SignalInfo fault;
  size_t stack = 0;
  size_t frame = 0;
  Address sp;
};

// Fills in the report's modules and stacks, and warns of what kept it from knowing them. Returns,
// for each thread that is in or has just left the handler of a fault, the earliest such fault.
std::vector<FaultSite> unwind(const SnapshotData& data, const ProcessRecord& process,
                              Report& report);

}  // namespace memimg
