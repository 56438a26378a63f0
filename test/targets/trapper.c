/* The first process of a pid namespace. It prints its pid outside, waits for a byte, and meets the
 * end that the byte names. Its parent exits with the number of the signal that killed it, or 0. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static void make_forbidden_call(void) {
  struct sock_filter code[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_getppid, 0, 1),
      BPF_STMT(BPF_RET, SECCOMP_RET_TRAP), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)};
  const struct sock_fprog program = {4, code};
  prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
  syscall(SYS_getppid);
}

static void meet_end(int how);

static void* trap_and_go_on(void* unused) {
  meet_end('b');
  _exit(0);
  return unused;
}

static void meet_end(int how) {
  pthread_t other;
  if (how == '2') {
    pthread_create(&other, NULL, trap_and_go_on, NULL);
    trap_and_go_on(NULL);
  }
#if defined(__x86_64__)
  if (how == 'b') __asm__ volatile("int3");
  if (how == 'B') __asm__ volatile(".byte 0xcd, 3");
#else
  if (how == 'b' || how == 'B') __asm__ volatile("brk #0");
#endif
  if (how == 's') make_forbidden_call();
  if (how == 'n') *(volatile int*)8 = 1;
  if (how == 't') { /* From the kernel too, but an init ignores it. */
    ualarm(1000, 0);
    usleep(300000);
  }
}

int main(void) {
  if (unshare(CLONE_NEWPID) != 0) abort();
  const pid_t init = fork();
  if (init == 0) {
    meet_end(getchar());
    _exit(0);
  }
  printf("%d\n", init);
  fflush(stdout);
  int status = 0;
  waitpid(init, &status, 0);
  return WIFSIGNALED(status) ? WTERMSIG(status) : 0;
}
