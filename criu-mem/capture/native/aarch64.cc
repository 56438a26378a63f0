#include <elf.h>

#include "criu-mem/capture/native/idle_calls.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {
namespace {

// An exception leaves the pc at its instruction, a breakpoint's too, unless it is a system call.
bool move_back_to(int /*tid*/, const siginfo_t& fault) {
  return fault.si_signo != SIGSYS && fault.si_code != SI_KERNEL &&
         !(fault.si_signo == SIGSEGV && fault.si_code == SEGV_MTEAERR);
}

constexpr auto kOwnSets =
    std::to_array<uint32_t>({NT_PRFPREG, NT_ARM_TLS, NT_ARM_SYSTEM_CALL, NT_ARM_SVE,
                             NT_ARM_PAC_MASK, NT_ARM_TAGGED_ADDR_CTRL});
constexpr auto kCompatSets = std::to_array<uint32_t>({NT_ARM_VFP});
constexpr auto kIdleCalls = idle_calls_with();

}  // namespace

const Native kNative{.own = {Machine::kAarch64, kOwnSets},
                     .compat = {Machine::kArm, kCompatSets},
                     .idle_calls = kIdleCalls,
                     .hide_interruption = [](int /*tid*/) {},
                     .move_back_to_fault = move_back_to,
                     .injector = nullptr};

}  // namespace memimg
