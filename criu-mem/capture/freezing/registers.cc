#include "criu-mem/capture/freezing/registers.h"

#include <elf.h>
#include <sys/ptrace.h>
#include <sys/uio.h>

#include <array>

#include "criu-mem/capture/kernel/ptrace.h"
#include "criu-mem/model/machine.h"

namespace memimg {
namespace {

void add_register_set(int tid, uint32_t note_type, std::vector<RegisterSet>& sets) {
  std::array<char, 16 * kKiB> contents;
  iovec buffer{contents.data(), contents.size()};
  if (trace(PTRACE_GETREGSET, tid, note_type, address_of(buffer)) == 0) {
    sets.push_back({note_type, {contents.data(), buffer.iov_len}});
  }
}

}  // namespace

std::vector<RegisterSet> read_registers(int tid) {
  std::vector<RegisterSet> sets;
  add_register_set(tid, NT_PRSTATUS, sets);
  if (sets.empty()) return sets;
  const auto others =
      (machine_of(sets) == kNative.own.machine ? kNative.own : kNative.compat).register_sets;
  for (const uint32_t note_type : others) add_register_set(tid, note_type, sets);
  return sets;
}

bool transfer_registers(int request, int tid, Registers& registers) {
  registers.resize(Abi::of(kNative.own.machine).general_count);
  iovec buffer{registers.data(), registers.size() * sizeof(uint64_t)};
  return trace(request, tid, NT_PRSTATUS, address_of(buffer)) == 0;
}

Machine machine_of(const std::vector<RegisterSet>& registers) {
  const Abi& own = Abi::of(kNative.own.machine);
  return registers.front().contents.size() == own.general_count * own.word_size
             ? kNative.own.machine
             : kNative.compat.machine;
}

Machine machine_of_auxv(std::string_view auxv) {
  return Abi::of(kNative.own.machine).auxv_value(auxv, AT_PAGESZ) ? kNative.own.machine
                                                                  : kNative.compat.machine;
}

std::string read_siginfo(int tid, Machine machine) {
  std::string info(sizeof(siginfo_t), '\0');
  if (trace(PTRACE_GETSIGINFO, tid, 0, address_of(info[0])) != 0) return {};
  if (machine != kNative.own.machine) {
    // A 32-bit process has no padding between the three leading ints and the union.
    info.erase(3 * sizeof(int), sizeof(int));
    info.resize(sizeof(siginfo_t));
  }
  return info;
}

}  // namespace memimg
