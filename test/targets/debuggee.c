/* A small three-thread program for debuggers to look at.
 *
 * Usage: debuggee [PLUGIN]. It prints a line when all is in place, and crashes in the way that a
 * letter on its stdin asks for. */
#undef NDEBUG
#include <assert.h>
#include <dlfcn.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define KEEP __attribute__((noinline))

__thread int thread_tag;
int generation = 1;
char* far_away;
char large_table[1 << 20];
static const char kConstant[] = "constant";
static int (*through_plugin)(void (*)(int), int);

/* Blocks with `tag` in every lane of one vector register. */
static KEEP void wait_here(int tag) {
  thread_tag = tag;
  for (;;) {
#if defined(__x86_64__)
    long call = SYS_pause;
    if (__builtin_cpu_supports("avx512f")) {
      __asm__ volatile("vpbroadcastd %1, %%zmm7; vpbroadcastd %1, %%zmm31; kmovw %1, %%k3; syscall"
                       : "+a"(call)
                       : "d"(tag)
                       : "rcx", "r11", "xmm7", "memory");
    } else {
      __asm__ volatile("movd %1, %%xmm7; pshufd $0, %%xmm7, %%xmm7; syscall"
                       : "+a"(call)
                       : "d"(tag)
                       : "rcx", "r11", "xmm7", "memory");
    }
#elif defined(__aarch64__)
    __asm__ volatile(
        "dup v7.4s, %w0; mov x0, #0; mov x1, #0; mov x2, #0; mov x3, #0; mov x8, %1; svc #0"
        :
        : "r"(tag), "i"(SYS_ppoll)
        : "x0", "x1", "x2", "x3", "x8", "v7", "memory");
#else
    pause();
#endif
  }
}

static KEEP void* worker_one(void* unused) {
  char* volatile greeting = strdup("a local string on the heap");
  wait_here(101);
  free(greeting);
  return unused;
}

static KEEP void* worker_two(void* unused) {
  through_plugin != NULL ? (void)through_plugin(wait_here, 202) : wait_here(202);
  return unused;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static KEEP int recurse(int depth) {
  volatile char frame[200] = {0};
  return depth < 0 ? 0 : recurse(depth + 1) + frame[0];
}

static KEEP int crash(char how) {
  static volatile int zero;
  int* volatile nowhere = NULL;
  char* volatile constant = (char*)kConstant;
  int (*volatile bad_function)(void) = (int (*)(void))(uintptr_t)0x1234;
  switch (how) {
    case 'n':
      return *nowhere; /* NOLINT(clang-analyzer-core.NullDereference) */
    case 's':
      return recurse(0);
    case 'a':
      abort();
    case 'f':
      assert(zero == 1);
      return 0;
    case 'w':
      return *constant = 0;
    case 'j':
      return bad_function();
    case 'd':
      return how / zero;
    default:
      return 0;
  }
}

static KEEP void* crash_in_thread(void* unused) {
  crash('n');
  return unused;
}

int main(int argc, char** argv) {
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
#ifndef STATIC
  if (argc > 1) *(void**)&through_plugin = dlsym(dlopen(argv[1], RTLD_NOW), "call_through_plugin");
#endif
  (void)argc, (void)argv;
  generation = 2;
  thread_tag = 1;
  far_away = malloc(8 << 20);
  memset(far_away, 'x', 8 << 20);
  memset(large_table, 'y', sizeof large_table);
  pthread_t thread;
  pthread_create(&thread, NULL, worker_one, NULL);
  pthread_create(&thread, NULL, worker_two, NULL);
  char how = '\n';
  if (write(STDOUT_FILENO, &how, 1) != 1 || read(STDIN_FILENO, &how, 1) != 1) return 1;
  if (how != 't') return crash(how);
  pthread_create(&thread, NULL, crash_in_thread, NULL);
  return pthread_join(thread, NULL);
}
