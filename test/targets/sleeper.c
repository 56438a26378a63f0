/* Usage: sleeper CALL VERDICT MILLISECONDS
 *
 * Sleeps in CALL under a seccomp filter that gives restart_syscall the VERDICT, a number. Writes
 * "ready" first, and afterwards the errno, or 0, and the milliseconds that the sleep took. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long long now_in_milliseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000LL + now.tv_nsec / 1000000;
}

static struct timespec timespec_of(long long milliseconds) {
  return (struct timespec){(time_t)(milliseconds / 1000), (long)(milliseconds % 1000 * 1000000)};
}

static long sleep_in(const char* call, int milliseconds) {
  struct timespec length = timespec_of(milliseconds);
  const struct timespec deadline = timespec_of(now_in_milliseconds() + 1 + milliseconds);
  int word = 0;
  if (strcmp(call, "poll") == 0) {
#ifdef SYS_poll
    return syscall(SYS_poll, NULL, 0, milliseconds);
#endif
  }
  if (strcmp(call, "nanosleep") == 0) return syscall(SYS_nanosleep, &length, NULL);
  if (strcmp(call, "remainder") == 0) return nanosleep(&length, &length);
  if (strcmp(call, "futex") == 0) return syscall(SYS_futex, &word, FUTEX_WAIT, 0, &length);
  if (strcmp(call, "deadline") == 0)
    return syscall(SYS_futex, &word, FUTEX_WAIT_BITSET, 0, &deadline, NULL, FUTEX_BITSET_MATCH_ANY);
  return nanosleep(&length, NULL);
}

int main(int count, char** words) {
  if (count != 4) return 2;
  struct sock_filter code[] = {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                               BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_restart_syscall, 0, 1),
                               BPF_STMT(BPF_RET, (unsigned)strtoul(words[2], NULL, 10)),
                               BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
  const struct sock_fprog program = {sizeof code / sizeof *code, code};
  prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
  if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) != 0) return 2;
  dprintf(STDOUT_FILENO, "ready\n");
  const long long start = now_in_milliseconds();
  const long result = sleep_in(words[1], (int)strtol(words[3], NULL, 10));
  const int error = result == 0 || errno == ETIMEDOUT ? 0 : errno;
  dprintf(STDOUT_FILENO, "%d %lld\n", error, now_in_milliseconds() - start);
  return getchar() == EOF ? 0 : 1;
}
