// The state of a stopped thread. Call these on the thread that traces it.
#pragma once

#include "criu-mem/capture/native/native.h"

namespace memimg {

// Every register set that a core has a note for.
std::vector<RegisterSet> read_registers(int tid);
// The general set, with PTRACE_GETREGSET or PTRACE_SETREGSET. False if the thread has gone.
bool transfer_registers(int request, int tid, Registers& registers);
Machine machine_of(const std::vector<RegisterSet>& registers);
Machine machine_of_auxv(std::string_view auxv);
// In the layout of `machine`.
std::string read_siginfo(int tid, Machine machine);

}  // namespace memimg
