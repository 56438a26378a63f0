// Seccomp filters for the puppet.
#pragma once

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include "test/support/puppet.h"

namespace memimg::test {

using Filter = std::vector<sock_filter>;

// Runs `body` for one system call, and allows the others.
inline Filter filter_for(uint32_t call, Filter body) {
  body.insert(body.begin(),
              {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
               BPF_JUMP(BPF_JMP | BPF_JEQ, call, 1, 0), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)});
  return body;
}

inline Filter answering(uint32_t call, uint32_t verdict) {
  return filter_for(call, {BPF_STMT(BPF_RET, verdict)});
}

inline void install(const Puppet& puppet, const Filter& filter) {
  sock_fprog program{static_cast<uint16_t>(filter.size()),
                     std::bit_cast<sock_filter*>(puppet.put("").value() + sizeof program)};
  puppet.call(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1);
  puppet.call(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0,
              puppet.put(std::string(text_of(object_bytes(program))) +
                         std::string(text_of(std::as_bytes(std::span(filter))))));
}

enum class Sandbox {
  kNone,
  kFailing,  // As a container's: userfaultfd fails.
  kKilling,  // As a systemd service's: any call that is not listed kills, but the stub's are
             // listed.
};

// Under either filter, getppid fails with this.
constexpr int kConfinedErrno = ENOTTY;

inline void confine(const Puppet& puppet, Sandbox sandbox) {
  if (sandbox == Sandbox::kNone) return;
  install(puppet, answering(SYS_getppid, SECCOMP_RET_ERRNO | kConfinedErrno));
  if (sandbox == Sandbox::kFailing)
    return install(puppet, answering(SYS_userfaultfd, SECCOMP_RET_ERRNO | EPERM));
  Filter list{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const uint32_t call : {SYS_userfaultfd,
                              SYS_close,
                              SYS_rt_sigprocmask,
                              SYS_read,
                              SYS_write,
                              SYS_getpid,
                              SYS_getppid,
                              SYS_restart_syscall,
                              SYS_mmap,
                              SYS_munmap,
                              SYS_mremap,
                              SYS_mprotect,
                              SYS_madvise,
                              SYS_brk,
                              SYS_clone,
                              SYS_clone3,
                              SYS_set_robust_list,
                              SYS_rt_sigaction,
                              SYS_futex,
                              SYS_clock_nanosleep,
                              SYS_wait4,
                              SYS_kill,
                              SYS_exit_group,
                              SYS_rt_sigreturn,
                              SYS_getrandom}) {
    list.insert(list.end(),
                {BPF_JUMP(BPF_JMP | BPF_JEQ, call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)});
  }
  list.push_back(BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS));
  install(puppet, list);
}

inline void check_is_confined(const Puppet& puppet, Sandbox sandbox) {
  if (sandbox != Sandbox::kNone) REQUIRE(puppet.try_call(SYS_getppid) == -kConfinedErrno);
}

}  // namespace memimg::test
