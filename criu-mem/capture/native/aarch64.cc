#include <elf.h>
#include <linux/audit.h>
#include <unistd.h>

#include "criu-mem/capture/native/aarch64.sleeps.h"
#include "criu-mem/capture/native/aarch64.vectors.h"
#include "criu-mem/capture/native/idle_calls.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {

// From aarch64.S.
extern "C" {
constexpr size_t kStubBytes = 120;
extern const std::array<char, kStubBytes> memimg_stub;
}

namespace {

// Slots in the general register set.
constexpr size_t kCallSlot = 8;
constexpr size_t kPcSlot = 32;
constexpr size_t kStateSlot = 33;

constexpr uint64_t kInstructionBytes = 4;
constexpr uint64_t kBranchReach = 128 * kMiB;

// An exception leaves the pc at its instruction, a breakpoint's too, unless it is a system call.
bool move_back_to(int /*tid*/, const siginfo_t& fault) {
  return fault.si_signo != SIGSYS && fault.si_code != SI_KERNEL &&
         !(fault.si_signo == SIGSEGV && fault.si_code == SEGV_MTEAERR);
}

// The kernel rewinds an interrupted call before the stop, but decides between a restart and EINTR
// after it, by a code that no register shows and that the stub's calls replace. So a thread at an
// svc goes back by leaving the stub's third call with that code. The first argument is restored
// from that call.
std::optional<WayBack> find_way_back(int tid, const Registers& stopped, const File& memory) {
  constexpr uint32_t kSvc = 0xd4000001;
  constexpr uint32_t kSvcImmediate = 0x001fffe0;
  uint32_t instruction = 0;
  if (pread(memory.descriptor(), &instruction, sizeof instruction,
            static_cast<off_t>(stopped[kPcSlot])) != sizeof instruction)
    return std::nullopt;
  if ((instruction & ~kSvcImmediate) != kSvc) return WayBack{};
  const std::optional<int64_t> code = restart_code_of(tid, stopped[kCallSlot], stopped);
  if (!code) return std::nullopt;
  WayBack way{stopped};
  way.at_third_exit[0] = *code;
  way.at_third_exit[kPcSlot] += kInstructionBytes;
  return way;
}

std::string stub_for(const Registers& stopped, Address stub, uint64_t signal_mask) {
  using Blanks = std::array<uint64_t, 6>;
  constexpr size_t kBlanksAt = kStubBytes - sizeof(Blanks);
  constexpr size_t kBranchAt = kBlanksAt - kInstructionBytes;
  constexpr uint32_t kBranch = 0x14000000;
  constexpr uint32_t kBranchImmediate = 0x03ffffff;
  const uint64_t distance = stopped[kPcSlot] - (stub.value() + kBranchAt);
  std::string code(memimg_stub.data(), memimg_stub.size());
  store(code, kBranchAt,
        static_cast<uint32_t>(kBranch | (distance / kInstructionBytes & kBranchImmediate)));
  store(code, kBlanksAt,
        Blanks{stopped[0], stopped[1], stopped[2], stopped[3], stopped[kCallSlot], signal_mask});
  return code;
}

Registers entering(const Registers& stopped, Address stub, const SystemCall& call) {
  // Set just after an indirect branch. With BTI, the stub would then have to be a landing pad.
  constexpr uint64_t kBranchType = 3 << 10;
  Registers entry = stopped;
  for (const size_t slot : {0, 1}) entry[slot] = call.arguments.at(slot).value_or(entry[slot]);
  entry[kCallSlot] = call.number;
  entry[kPcSlot] = stub.value();
  entry[kStateSlot] &= ~kBranchType;
  return entry;
}

constexpr auto kLaterCalls = std::to_array<SystemCall>(
    {{"close", SYS_close, {}},
     {"rt_sigprocmask", SYS_rt_sigprocmask, {std::nullopt, 0, 0, sizeof(uint64_t)}},
     {"rt_sigprocmask", SYS_rt_sigprocmask, {SIG_SETMASK, std::nullopt, 0, sizeof(uint64_t)}}});
constexpr Injector kInjector{
    .blank_stub = {memimg_stub.data(), kStubBytes},
    .reach = kBranchReach,
    .audit_arch = AUDIT_ARCH_AARCH64,
    .later_calls = kLaterCalls,
    .check_thread = [](const ProcFields& /*status*/) {},
    .can_afford_a_call = [](int tid) { return !has_live_vector_state(tid); },
    .find_way_back = find_way_back,
    .stub_for = stub_for,
    .entering = entering,
    .result_slot = 0};
constexpr auto kOwnSets =
    std::to_array<uint32_t>({NT_PRFPREG, NT_ARM_TLS, NT_ARM_SYSTEM_CALL, NT_ARM_SVE,
                             NT_ARM_PAC_MASK, NT_ARM_TAGGED_ADDR_CTRL});
constexpr auto kCompatSets = std::to_array<uint32_t>({NT_ARM_VFP});
constexpr auto kIdleCalls = idle_calls_with();

}  // namespace

const Native kNative{.own = {Machine::kAarch64, kOwnSets},
                     .compat = {Machine::kArm, kCompatSets},
                     .idle_calls = kIdleCalls,
                     .call_slots = {kCallSlot, 0, 1, 2},
                     .hide_interruption = [](int /*tid*/) {},
                     .move_back_to_fault = move_back_to,
                     .sleeps = {call_abi_of, find_sleep, nullptr, end_call},
                     .injector = &kInjector};

}  // namespace memimg
