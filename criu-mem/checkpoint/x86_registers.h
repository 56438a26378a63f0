// CRIU's form of the registers of x86-64, and of i386 under it.
#pragma once

#include "criu-mem/model/machine.h"
#include "proto/tasks.pb.h"

namespace memimg {

bool is_32_bit(const pb::X86Thread& thread);
void encode_x86(const Abi& abi, const Thread& thread, pb::X86Thread& out);
std::vector<RegisterSet> decode_x86(const pb::X86Thread& thread);
Address exchange_x86_pc(pb::X86Thread& thread, Address pc);

}  // namespace memimg
