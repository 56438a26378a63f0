#pragma once

#include <sys/syscall.h>

#include <array>

namespace memimg {

// For Native::idle_calls: those that every 64-bit processor has, and then `more`.
constexpr auto idle_calls_with(auto... more) {
  return std::to_array<long>({SYS_futex,
                              SYS_epoll_pwait,
                              SYS_epoll_pwait2,
                              SYS_ppoll,
                              SYS_pselect6,
                              SYS_nanosleep,
                              SYS_clock_nanosleep,
                              SYS_restart_syscall,
                              SYS_rt_sigtimedwait,
                              SYS_rt_sigsuspend,
                              SYS_wait4,
                              SYS_waitid,
                              SYS_accept,
                              SYS_accept4,
                              SYS_connect,
                              SYS_semop,
                              SYS_semtimedop,
                              SYS_flock,
                              SYS_write,
                              SYS_writev,
                              SYS_sendto,
                              SYS_sendmsg,
                              more...});
}

}  // namespace memimg
