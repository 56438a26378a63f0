#include "criu-mem/capture/freezing/seccomp.h"

#include <linux/seccomp.h>
#include <sys/ptrace.h>

#include "criu-mem/capture/kernel/ptrace.h"

namespace memimg {
namespace {

using SeccompInput = std::array<BpfWord, sizeof(seccomp_data) / sizeof(uint32_t)>;

SeccompInput input_for(uint32_t audit_arch, const SystemCall& call) {
  SeccompInput input{call.number, audit_arch};
  size_t at = offsetof(seccomp_data, args) / sizeof(uint32_t);
  for (const std::optional<uint64_t>& argument : call.arguments) {
    if (argument) {
      input.at(at) = static_cast<uint32_t>(*argument);
      input.at(at + 1) = static_cast<uint32_t>(*argument >> 32);
    }
    at += 2;
  }
  return input;
}

// The lower, the more severe.
int32_t leniency_of(uint32_t verdict) {
  return static_cast<int32_t>(verdict & SECCOMP_RET_ACTION_FULL);
}

std::string_view describe_harm(std::optional<uint32_t> verdict) {
  if (!verdict) return "has a verdict that we cannot foresee for";
  switch (*verdict & SECCOMP_RET_ACTION_FULL) {
    case SECCOMP_RET_ERRNO:
      return "would fake the result of";
    case SECCOMP_RET_TRAP:
      return "would send it SIGSYS for";
    case SECCOMP_RET_USER_NOTIF:
    case SECCOMP_RET_TRACE:
      return "would ask another process about";
    default:
      return "would kill it for";
  }
}

}  // namespace

SeccompFilters read_seccomp_filters(int tid, const ProcFields& status) {
  const uint64_t mode = status.number("Seccomp");
  if (mode == SECCOMP_MODE_DISABLED) return {};
  if (mode != SECCOMP_MODE_FILTER) fail(ErrorCode::kUnsupported, "it is in strict seccomp mode");
  SeccompFilters filters;
  std::vector<sock_filter> buffer(BPF_MAXINSNS);
  for (;;) {
    const long size = trace(PTRACE_SECCOMP_GET_FILTER, tid, filters.size(), address_of(buffer[0]));
    if (size < 0) break;
    filters.emplace_back(buffer.begin(), buffer.begin() + size);
  }
  if (errno == ENOENT && !filters.empty()) return filters;
  if (errno == EACCES) {
    fail(ErrorCode::kUnsupported,
         "reading its seccomp filter takes CAP_SYS_ADMIN, and no filter on memimg itself");
  }
  fail(ErrorCode::kUnsupported, "{}",
       system_error(errno, "its seccomp filter cannot be read").what());
}

std::optional<uint32_t> seccomp_verdict(const SeccompFilters& filters, uint32_t audit_arch,
                                        const SystemCall& call) {
  const SeccompInput input = input_for(audit_arch, call);
  uint32_t worst = SECCOMP_RET_ALLOW;
  for (const std::vector<sock_filter>& filter : filters) {
    const std::optional<uint32_t> verdict = run_classic_bpf(filter, input);
    if (!verdict) return std::nullopt;
    // Of two with the same action, the newer gives the errno.
    if (leniency_of(*verdict) <= leniency_of(worst)) worst = *verdict;
  }
  return worst;
}

CallFate fate_of(const SeccompFilters& filters, uint32_t audit_arch, const SystemCall& call) {
  // Errno 0 passes for success, and from here on the kernel takes one as an order to restart.
  constexpr uint32_t kFirstRestartCode = 512;
  const std::optional<uint32_t> verdict = seccomp_verdict(filters, audit_arch, call);
  if (verdict) {
    const uint32_t action = *verdict & SECCOMP_RET_ACTION_FULL;
    const uint32_t error_number = *verdict & SECCOMP_RET_DATA;
    if (action == SECCOMP_RET_ALLOW || action == SECCOMP_RET_LOG) return CallFate::kCarriedOut;
    if (action == SECCOMP_RET_ERRNO && error_number != 0 && error_number < kFirstRestartCode)
      return CallFate::kFails;
  }
  fail(ErrorCode::kUnsupported, "its seccomp filter {} {}", describe_harm(verdict), call.name);
}

}  // namespace memimg
