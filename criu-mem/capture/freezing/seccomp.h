// What a thread's seccomp filters would do to a system call.
#pragma once

#include <array>
#include <string_view>
#include <vector>

#include "criu-mem/capture/freezing/classic_bpf.h"
#include "criu-mem/capture/kernel/procfs.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {

// A thread's stack of filters, the oldest first.
using SeccompFilters = std::vector<std::vector<sock_filter>>;

// Of a stopped thread with this /proc status, on its tracer's thread. Throws kUnsupported, saying
// why, if it is in strict mode or we may not read them.
SeccompFilters read_seccomp_filters(int tid, const ProcFields& status);

// A SECCOMP_RET_ value. Nothing if it depends on where the call is made, or on an unknown argument.
std::optional<uint32_t> seccomp_verdict(const SeccompFilters& filters, uint32_t audit_arch,
                                        const SystemCall& call);

enum class CallFate { kCarriedOut, kFails };

// Throws kUnsupported, saying why, unless the call would be carried out or plainly fail.
CallFate fate_of(const SeccompFilters& filters, uint32_t audit_arch, const SystemCall& call);

}  // namespace memimg
