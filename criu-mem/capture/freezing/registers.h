// The state of a stopped thread. Call these on the thread that traces it.
#pragma once

#include <memimg/process.h>

namespace memimg {

// Every register set that a core has a note for.
std::vector<RegisterSet> read_registers(int tid);
Machine machine_of(const std::vector<RegisterSet>& registers);
Machine machine_of_auxv(std::string_view auxv);
// In the layout of `machine`.
std::string read_siginfo(int tid, Machine machine);

}  // namespace memimg
