/* A process that does as a test says, and nothing else. */
#include "puppet.h"

#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static volatile char scratch[1 << 16] __attribute__((aligned(4096)));
static atomic_long signals_handled;
static atomic_long interruptions[kPuppetThreadKinds];

static void answer(int64_t value) {
  if (write(STDOUT_FILENO, &value, sizeof value) != sizeof value) _exit(1);
}

static void fill(const uint64_t* arguments) {
  volatile uint64_t* words = (uint64_t*)(uintptr_t)arguments[0];
  for (uint64_t i = 0; i < arguments[1] / sizeof *words; ++i)
    words[i] = pattern_word(arguments[2], i);
}

static void count_signal(int signal_number) {
  (void)signal_number;
  ++signals_handled;
}

static void* do_nothing(void* argument) { return argument; }

static void start_thread(void* (*body)(void*), void* argument) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 1 << 18);
  pthread_t thread;
  if (pthread_create(&thread, &attributes, body, argument) != 0) abort();
}

static void* block(void* argument) {
  const enum PuppetThread kind = (enum PuppetThread)(uintptr_t)argument;
  sigset_t awaited;
  sigfillset(&awaited);
  pthread_sigmask(SIG_BLOCK, &awaited, NULL);
  sigemptyset(&awaited);
  sigaddset(&awaited, SIGUSR2);
  int ends[2] = {-1, -1};
  if (kind == kInRead && pipe(ends) != 0) abort();
  if (kind == kInEpollWait) ends[0] = epoll_create1(0);
  for (;; ++interruptions[kind]) {
    struct epoll_event event;
    const struct timespec day = {86400, 0};
    int word = 0;
    pthread_t child;
    switch (kind) {
      case kInEpollWait:
        epoll_wait(ends[0], &event, 1, -1);
        break;
      case kInNanosleep:
        nanosleep(&day, NULL);
        break;
      case kInRead:
        if (read(ends[0], &word, 1) > 0) abort();
        break;
      case kInFutex:
        syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &day);
        break;
      case kInSigtimedwait:
        sigtimedwait(&awaited, NULL, NULL);
        break;
      case kInVfork:
        /* NOLINTNEXTLINE(clang-analyzer-security.insecureAPI.vfork): being stuck in it is the
         * point. */
        if (vfork() == 0)
          syscall(SYS_ppoll, NULL, 0, NULL, NULL, 0); /* NOLINT(clang-analyzer-unix.Vfork) */
        break;
      case kSpawning:
        if (pthread_create(&child, NULL, do_nothing, NULL) == 0) pthread_join(child, NULL);
        break;
      case kExecing:
        usleep(1000);
        execl("/proc/self/exe", "puppet", "again", (char*)NULL);
        break;
      default:
        pause();
    }
  }
  return NULL;
}

static uint64_t to_discard[2];

static void* discard(void* unused) {
  madvise((void*)(uintptr_t)to_discard[0], to_discard[1], MADV_DONTNEED);
  return unused;
}

static int64_t fork_child(const uint64_t* arguments) {
  int ready[2];
  if (pipe(ready) != 0) abort();
  const pid_t child = fork();
  if (child == 0) {
    fill(arguments);
    close(ready[1]);
    for (;;) pause();
  }
  close(ready[1]);
  char unused = 0;
  if (read(ready[0], &unused, 1) != 0) abort();
  close(ready[0]);
  return child;
}

static int64_t fork_zombie(void) {
  const pid_t child = fork();
  if (child == 0) _exit(0);
  siginfo_t info;
  waitid(P_PID, child, &info, WEXITED | WNOWAIT);
  return child;
}

#if defined(__aarch64__)
/* These two return 0 once `*stop` is set, or 1 if a register has changed. */
int64_t spin_on_all_registers(volatile char* stop);
int64_t spin_on_a_predicate(volatile char* stop);
__asm__(
    ".pushsection .text; .arch_extension sve\n"
    ".macro each_kept op; .irp n,19,20,21,22,23,24,25,26,27,28,29,30\n"
    "\\op x\\n, [sp, 8 * (\\n - 18)]; .endr; .endm\n"
    ".macro each op; .irp "
    "n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,30\n"
    "\\op \\n; .endr; .endm\n"
    ".macro set_one n; mov x\\n, 100 + \\n; .endm\n"
    ".macro check_one n; cmp x\\n, 100 + \\n; b.ne 2f; .endm\n"
    "spin_on_all_registers: sub sp, sp, 112; str x0, [sp]; each_kept str; each set_one\n"
    "1: mov x0, 100; cmp x0, x0; ccmp x0, x0, 15, ne; .rept 200; nop; .endr\n"
    /* An emulator stops a thread only at a branch. */
    "b.pl 2f; b.ne 2f; b.cc 2f; b.vc 2f; each check_one\n"
    "ldr x0, [sp]; ldrb w0, [x0]; cbz w0, 1b; mov x0, 0; b 3f\n"
    "2: mov x0, 1\n"
    "3: each_kept ldr; add sp, sp, 112; ret\n"
    "spin_on_a_predicate: ptrue p1.b\n"
    "1: ptest p1, p1.b; b.none 2f; ldrb w1, [x0]; cbz w1, 1b\n"
    "2: cset x0, eq; ret\n"
    ".popsection");
#endif

/* Holds a known value in the flags, and in at least each register that a system call uses. */
static int64_t spin(void) {
  answer(0);
  int64_t changed = 0;
#if defined(__x86_64__)
  __asm__ volatile(
      "mov $1, %%rax; mov $2, %%rdi; mov $3, %%rsi; mov $4, %%rdx; mov $5, %%r10; mov $6, %%r11\n"
      "1: mov $7, %%rcx; stc; .rept 200; nop; .endr; jnc 2f\n"
      "cmp $1, %%rax; jne 2f; cmp $2, %%rdi; jne 2f; cmp $3, %%rsi; jne 2f; cmp $4, %%rdx; jne 2f\n"
      "cmp $5, %%r10; jne 2f; cmp $6, %%r11; jne 2f; cmp $7, %%rcx; jne 2f\n"
      "cmpb $0, %1; je 1b; jmp 3f\n"
      "2: inc %0\n"
      "3:"
      : "+b"(changed)
      : "m"(scratch[0])
      : "rax", "rdi", "rsi", "rdx", "rcx", "r10", "r11", "cc", "memory");
#elif defined(__aarch64__)
  changed = spin_on_all_registers(scratch);
#endif
  while (scratch[0] == 0) continue;
  return changed;
}

static void* serve(void* unused);

static int64_t obey(const struct PuppetRequest* request) {
  const uint64_t* a = request->arguments;
  switch (request->order) {
    case kSystemCall: {
      const long result = syscall((long)a[0], a[1], a[2], a[3], a[4], a[5], a[6]);
      return result == -1 ? -errno : result;
    }
    case kFill:
      fill(a);
      return 0;
    case kStartDiscard:
      to_discard[0] = a[0];
      to_discard[1] = a[1];
      start_thread(discard, NULL);
      return 0;
    case kTouch:
      return *(volatile unsigned char*)(uintptr_t)a[0];
    case kStripe:
      for (uint64_t at = a[2]; at < a[1]; at += 2 * a[2])
        mprotect((void*)(uintptr_t)(a[0] + at), a[2], PROT_READ);
      return 0;
    case kScratch:
      return (int64_t)(uintptr_t)scratch;
    case kFork:
      return fork_child(a);
    case kForkZombie:
      return fork_zombie();
    case kExec:
      return execl("/proc/self/exe", "puppet", (char*)NULL);
    case kStartThreads:
      for (uint64_t i = 0; i < a[1]; ++i) start_thread(block, (void*)(uintptr_t)a[0]);
      return 0;
    case kBlock:
      answer(0);
      return (int64_t)(uintptr_t)block((void*)(uintptr_t)a[0]);
    case kExitMain:
      start_thread(serve, NULL);
      pthread_exit(NULL);
    case kInterruptions:
      return interruptions[a[0]];
    case kSignals:
      return signals_handled;
    case kSpin:
      return spin();
#if defined(__aarch64__)
    case kSpinOnVectors:
      answer(0);
      return spin_on_a_predicate(scratch);
#endif
    case kStartChurn:
      return start_churn();
    case kCheckChurn:
      return check_churn();
    default:
      abort();
  }
}

static void* serve(void* unused) {
  (void)unused;
  answer(0);
  struct PuppetRequest request;
  while (read(STDIN_FILENO, &request, sizeof request) == sizeof request) answer(obey(&request));
  /* The test has gone, so take any children along. */
  kill(0, SIGKILL);
  return NULL;
}

int main(int argc, char** argv) {
  (void)argv;
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  if (argc > 1) {
    start_thread(block, (void*)(uintptr_t)kExecing);
    for (;;) pause();
  }
  const struct sigaction action = {.sa_handler = count_signal, .sa_flags = SA_RESTART};
  sigaction(SIGRTMIN, &action, NULL);
  sigaction(SIGRTMIN + 1, &(struct sigaction){.sa_handler = count_signal}, NULL);
  serve(NULL);
}
