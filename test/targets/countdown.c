/* Preloaded, it kills its process just before ptrace call number $COUNTDOWN_CALLS. Unlike strace it
 * runs in a guest, and unlike a seccomp filter it leaves memimg able to read a target's. */
#include <dlfcn.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static atomic_long calls;

/* NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name) */
long syscall(long number, ...) {
  static long (*_Atomic real)(long, ...);
  if (real == NULL) real = (long (*)(long, ...))dlsym(RTLD_NEXT, "syscall");
  if (number == SYS_ptrace && ++calls == strtol(secure_getenv("COUNTDOWN_CALLS"), NULL, 10))
    kill(getpid(), SIGKILL);
  long a[6];
  va_list list;
  va_start(list, number);
  for (int i = 0; i < 6; ++i) a[i] = va_arg(list, long);
  va_end(list);
  return real(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}
