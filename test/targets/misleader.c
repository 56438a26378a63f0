/* Crashes that a report could take for others.
 *
 * Usage: misleader HOW. It prints a line, and crashes once it has read a byte. */
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define KEEP __attribute__((noinline))

enum { kArenaBytes = 1 << 20 };
static volatile sig_atomic_t is_in_handler;
static char* arena;

static void on_signal(int number, void (*handler)(int), int flags, int blocks_all) {
  struct sigaction action = {.sa_handler = handler, .sa_flags = flags};
  if (blocks_all) sigfillset(&action.sa_mask);
  sigaction(number, &action, NULL);
}

static KEEP void store_at(uintptr_t address) {
  *(volatile char*)address = 1; /* NOLINT(performance-no-int-to-ptr) */
}

static void give_up(int number) {
  if (number != 0) abort();
}
static void fault_again(int number) { store_at(0x48 + number); }
static void open_arena(int number) {
  if (number != 0) mprotect(arena, kArenaBytes, PROT_READ | PROT_WRITE);
}
static void linger(int number) {
  for (is_in_handler = number;;) pause();
}
static void* touch_arena(void* unused) {
  store_at((uintptr_t)arena);
  return unused;
}

/* A watchdog's signal comes while the kernel is supplying pages, after a fault that was handled. */
static void time_out(int blocks_all) {
  on_signal(SIGSEGV, open_arena, 0, 0);
  touch_arena(NULL);
  on_signal(SIGALRM, give_up, 0, blocks_all);
  ualarm(50000, 0);
  for (;;) {
    memset(arena, 1, kArenaBytes);
    madvise(arena, kArenaBytes, MADV_DONTNEED);
  }
}

int main(int argc, char** argv) {
  char byte = 0;
  arena = mmap(NULL, kArenaBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (argc != 2 || write(STDOUT_FILENO, "ready\n", 6) != 6 || read(STDIN_FILENO, &byte, 1) != 1)
    return 2;
  if (strncmp(argv[1], "watchdog", 8) == 0) time_out(argv[1][8] != '\0');
  if (strcmp(argv[1], "bystander") == 0) {
    pthread_t other;
    on_signal(SIGSEGV, linger, 0, 0);
    pthread_create(&other, NULL, touch_arena, NULL);
    while (!is_in_handler) usleep(1000);
    abort();
  }
  if (strcmp(argv[1], "generated") == 0) {
    /* Zeros are no valid code, or else write through a register that has no address. */
    mprotect(arena, kArenaBytes, PROT_READ | PROT_EXEC);
    ((void (*)(void))arena)();
  }
  on_signal(SIGSEGV, fault_again, SA_NODEFER, 0);
  store_at(0x28);
  return 1;
}
