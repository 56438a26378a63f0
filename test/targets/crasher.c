/* Dies, or waits, in the way that its arguments ask for. It is built for every machine.
 *
 * Usage: crasher FAULT HANDLER [alternate] [siginfo] [thread] [wait]
 * With `wait` it first prints a line, and waits for one. */
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#define KEEP __attribute__((noinline))

enum { kStackBytes = 1 << 17 };

__thread int thread_tag = 1;
static char** words;
static volatile int calls;

static int asked(const char* word) {
  for (char** each = words + 1; *each != NULL; ++each) {
    if (strcmp(*each, word) == 0) return 1;
  }
  return 0;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static KEEP int recurse(int depth) {
  volatile char frame[200] = {0};
  return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

static KEEP void store_to(uintptr_t address) { *(volatile int*)address = 1; }

static KEEP void on_signal(int number) {
  if (asked("raises") || asked("raises-now")) {
    signal(number, SIG_DFL);
    raise(number);
  } else if (asked("nests") && number == SIGSEGV) {
    raise(SIGUSR1);
  } else if (asked("faults")) {
    store_to(0x12345678);
  } else {
    abort();
  }
  ++calls;
}

static KEEP void on_signal_with_info(int number, siginfo_t* info, void* context) {
  (void)info, (void)context;
  on_signal(number);
  ++calls;
}

static KEEP void bug(void) {
  int (*volatile nowhere)(void) = (int (*)(void))(uintptr_t)0x1234;
  if (asked("null")) store_to(0x28);
  if (asked("overflow")) recurse(0);
  if (asked("jump")) nowhere();
  if (asked("alarm")) raise(SIGALRM);
  if (asked("abort")) abort();
  ++calls;
}

static KEEP void* work(void* unused) {
  if (asked("alternate")) {
    stack_t stack = {.ss_sp = malloc(kStackBytes), .ss_size = kStackBytes};
    sigaltstack(&stack, NULL);
  }
  thread_tag = 202;
  bug();
  ++calls;
  return unused;
}

int main(int argc, char** argv) {
  (void)argc;
  words = argv;
  struct sigaction action = {.sa_flags = SA_ONSTACK | (asked("raises-now") ? SA_NODEFER : 0)};
  action.sa_handler = on_signal;
  if (asked("siginfo")) {
    action.sa_sigaction = on_signal_with_info;
    action.sa_flags |= SA_SIGINFO;
  }
  if (!asked("unhandled")) {
    sigaction(SIGSEGV, &action, NULL);
    sigaction(SIGUSR1, &action, NULL);
    sigaction(SIGALRM, &action, NULL);
  }
  if (asked("wait")) {
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    char line = '\n';
    if (write(STDOUT_FILENO, &line, 1) != 1 || read(STDIN_FILENO, &line, 1) != 1) return 1;
  }
  if (!asked("thread")) return work(NULL) != NULL;
  pthread_t thread;
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 2 * (size_t)kStackBytes);
  pthread_create(&thread, &attributes, work, NULL);
  return pthread_join(thread, NULL);
}
