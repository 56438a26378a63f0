/* Parks stacks as coroutines do, prints a line, and waits on a stack that is not its thread's. Each
 * parked frame has a mark among its locals. */
#include <stdint.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <ucontext.h>
#include <unistd.h>

#define KEEP __attribute__((noinline))

enum { kStackBytes = 1 << 18 };

struct Fiber {
  char name[300];
  ucontext_t context;
};

struct Fiber* parked;
/* Where the marks are, disguised so that they lead nowhere. */
uintptr_t hidden_marks[2];
static ucontext_t home;
static ucontext_t current;

static KEEP void park(void) {
  volatile long mark = 515151;
  hidden_marks[1] = ~(uintptr_t)&mark;
  swapcontext(&parked->context, &home);
}

static KEEP void rest(void) {
  if (write(STDOUT_FILENO, "\n", 1) != 1) _exit(1);
  for (;;) pause();
}

static void prepare(ucontext_t* context, void (*function)(void)) {
  getcontext(context);
  context->uc_stack = (stack_t){.ss_sp = malloc(kStackBytes), .ss_size = kStackBytes};
  makecontext(context, function, 0);
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static KEEP void leave_from_depth(int depth, int saves) {
  volatile char frame[1000] = {0};
  volatile long mark = 424242 + frame[0];
  hidden_marks[0] = ~(uintptr_t)&mark;
  if (depth > 0) leave_from_depth(depth - 1, saves);
  saves ? swapcontext(&home, &current) : setcontext(&current);
}

/* With an argument, nothing records where it left its own stack. */
int main(int argc, char** argv) {
  (void)argv;
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  parked = calloc(1, sizeof *parked);
  prepare(&parked->context, park);
  swapcontext(&home, &parked->context);
  home = (ucontext_t){0};
  prepare(&current, rest);
  leave_from_depth(argc > 1 ? 4 : 100, argc == 1);
  return 0;
}
