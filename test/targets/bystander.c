/* A process that does ordinary things while it is being restored, and leaves its memory alone.
 *
 * Usage: bystander DIRECTORY [init]. It has two threads with different signal masks, 4 MiB that it
 * does not touch, and a seccomp filter that kills it for munmap. It takes orders as in orders.h:
 *   sleep   Sends its sleeping thread signals that it ignores, and says how often that woke.
 *   crash   Has a fault in a new thread, and exits with 0 if it sees that thread stopped.
 *   munmap  Is killed by its filter.
 *   trap    Has a breakpoint.
 *   exec    Starts its program anew, which answers with its TracerPid.
 *   futex   Has the kernel add 0 to a word of its memory, and says the errno.
 *   split   Splits the mapping of its memory, uses both ends, mends it, and says mremap's errno.
 *   check   Says how many words of its memory are wrong. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>

#include "orders.h"
#include "puppet.h"

enum { kBytes = 4 << 20, kWords = kBytes / sizeof(uint64_t), kSeed = 2 };

static uint64_t* memory; /* A mapping of its own. */
static pthread_t sleeper;
static atomic_int wakenings;

static void block(int signal) {
  sigset_t set;
  sigemptyset(&set);
  sigaddset(&set, signal);
  pthread_sigmask(SIG_SETMASK, &set, NULL);
}

static void* sleep_for_ever(void* unused) {
  block(SIGUSR2);
  const int nothing = epoll_create1(0);
  for (struct epoll_event event; epoll_wait(nothing, &event, 1, -1) < 0 && errno == EINTR;)
    ++wakenings;
  return unused;
}

static void forbid_munmap(void) {
  struct sock_filter code[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_munmap, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)};
  const struct sock_fprog filter = {sizeof code / sizeof *code, code};
  if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0) abort();
}

static void* have_fault(void* stat_file) {
  *(atomic_int*)stat_file = open("/proc/thread-self/stat", O_RDONLY);
  *(volatile int*)(uintptr_t)getpagesize() = 0;
  return NULL;
}

static void crash(void) {
  pthread_t thread;
  atomic_int stat_file = -1;
  pthread_create(&thread, NULL, have_fault, &stat_file);
  for (char stat[64] = {0}; strstr(stat, ") t") == NULL;) {
    if (pread(stat_file, stat, sizeof stat - 1, 0) < 0) sched_yield();
  }
  _exit(0);
}

static int split_and_grow(void) {
  mprotect(memory + kWords / 2, getpagesize(), PROT_READ);
  *(volatile uint64_t*)memory = memory[0];
  *(volatile uint64_t*)(memory + kWords - 1) = memory[kWords - 1];
  mprotect(memory + kWords / 2, getpagesize(), PROT_READ | PROT_WRITE);
  return mremap(memory, kBytes, kBytes + getpagesize(), MREMAP_MAYMOVE) == MAP_FAILED ? errno : 0;
}

static void obey(const char* order) {
  if (strcmp(order, "crash") == 0) crash();
  if (strcmp(order, "munmap") == 0) syscall(SYS_munmap, 0, 0);
#ifdef __x86_64__
  if (strcmp(order, "trap") == 0) __asm__ volatile("int3");
#else
  if (strcmp(order, "trap") == 0) __builtin_trap();
#endif
  if (strcmp(order, "exec") == 0) {
    execl("/proc/self/exe", "bystander", NULL);
  } else if (strcmp(order, "sleep") == 0) {
    wakenings = 0;
    for (int i = 0; i < 50; ++i, usleep(500)) pthread_kill(sleeper, SIGWINCH);
    answer("woke", wakenings);
  } else if (strcmp(order, "split") == 0) {
    answer("error", split_and_grow());
  } else if (strcmp(order, "futex") == 0) {
    const long woken = syscall(SYS_futex, &wakenings, FUTEX_WAKE_OP_PRIVATE, 0, 0,
                               &memory[kWords / 2], FUTEX_OP(FUTEX_OP_ADD, 0, FUTEX_OP_CMP_EQ, 0));
    answer("error", woken < 0 ? errno : 0);
  } else {
    int wrong = 0;
    for (size_t i = 0; i < kWords; ++i) wrong += memory[i] != pattern_word(kSeed, i);
    answer("wrong", wrong);
  }
}

static void report_tracer(void) {
  char status[4096] = {0};
  if (read(open("/proc/self/status", O_RDONLY), status, sizeof status - 1) <= 0) abort();
  answer("tracer", (int)strtol(strstr(status, "TracerPid:") + strlen("TracerPid:"), NULL, 10));
  for (;;) pause();
}

int main(int argc, char** argv) {
  if (argc == 1) report_tracer();
  if (chdir(argv[1]) != 0) return 2;
  detach(argv[2]);
  /* With neighbours of another kind, CRIU does not give it their bookkeeping. */
  memory = mmap(NULL, 3UL * kBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(memory += kWords, kBytes, PROT_READ | PROT_WRITE);
  for (size_t i = 0; i < kWords; ++i) memory[i] = pattern_word(kSeed, i);
  if (pthread_create(&sleeper, NULL, sleep_for_ever, NULL) != 0) abort();
  block(SIGUSR1);
  forbid_munmap();
  take_orders(obey);
}
