// Between the kernel's register sets and the messages in which CRIU keeps registers.
#pragma once

#include <memimg/process.h>

#include "proto/memory.pb.h"
#include "proto/tasks.pb.h"

namespace memimg {

// Writes CRIU's form, for its tools, and the raw sets, which lose nothing.
void encode_registers(Machine machine, const Thread& thread, pb::Task& task);

Machine decode_machine(const pb::Task& task);
// Empty for a machine whose registers we do not know.
std::vector<RegisterSet> decode_registers(const pb::Task& task);
// Sets the pc in CRIU's form of an x86-64 or arm64 thread, and returns what it was.
Address exchange_pc(pb::Task& task, Address pc);

// Between the auxiliary vector and CRIU's form of it.
void encode_auxv(const Process& process, pb::AddressSpace& space);
std::string decode_auxv(Machine machine, const pb::AddressSpace& space);

}  // namespace memimg
