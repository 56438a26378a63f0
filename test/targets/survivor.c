/* A parent and child for CRIU to restore, which then check their own memory.
 *
 * Usage: survivor DIRECTORY. It prints its pid and detaches. SIGUSR1 advances a process by one
 * generation, and SIGUSR2 makes it check. After each it appends a line to DIRECTORY/log. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "puppet.h"

enum { kPages = 256, kPrivateRegions = 3, kRegions = 5 };

static uint64_t* regions[kRegions];
static uint64_t seeds[kRegions][kPages];
static size_t page_words;

static void set_page(int region, int page, uint64_t seed) {
  seeds[region][page] = seed;
  for (size_t i = 0; i < page_words; ++i)
    regions[region][page * page_words + i] = pattern_word(seed, i);
}

static void map_region(int region, int flags, int descriptor) {
  const size_t size = kPages * page_words * sizeof(uint64_t);
  if (descriptor >= 0 && ftruncate(descriptor, (off_t)size) != 0) abort();
  const int setup_flags = descriptor >= 0 ? MAP_SHARED : flags;
  regions[region] = mmap(NULL, size, PROT_READ | PROT_WRITE, setup_flags, descriptor, 0);
  for (int page = 0; page < kPages * 3 / 4; ++page)
    set_page(region, page, 1000 * region + page + 1);
  if (descriptor < 0) return;
  if (mmap(regions[region], size, PROT_READ | PROT_WRITE, flags | MAP_FIXED, descriptor, 0) ==
      MAP_FAILED)
    abort();
  close(descriptor);
}

/* Some pages become zeros, which in a file mapping must not let the file show through. */
static void advance(int generation, int region_count) {
  for (int region = 0; region < region_count; ++region) {
    for (int page = generation; page < kPages; page += 9 + generation) {
      set_page(region, page, page % 4 == 0 ? 0 : 7777 * generation + page);
    }
  }
  madvise(regions[0] + (100 + generation) * page_words, page_words * sizeof(uint64_t),
          MADV_DONTNEED);
  seeds[0][100 + generation] = 0;
}

static int count_wrong_words(int region_count) {
  int wrong = 0;
  for (int region = 0; region < region_count; ++region) {
    for (size_t i = 0; i < kPages * page_words; ++i) {
      wrong += regions[region][i] != pattern_word(seeds[region][i / page_words], i % page_words);
    }
  }
  return wrong;
}

static void say(const char* what, int number) {
  FILE* log = fopen("log", "a");
  fprintf(log, "%s %d\n", what, number);
  fclose(log);
}

int main(int argc, char** argv) {
  if (argc != 2 || chdir(argv[1]) != 0) return 2;
  sigset_t orders;
  sigemptyset(&orders);
  sigaddset(&orders, SIGUSR1);
  sigaddset(&orders, SIGUSR2);
  sigprocmask(SIG_BLOCK, &orders, NULL);  // NOLINT(concurrency-mt-unsafe): it has one thread.
  const pid_t detached = fork();
  if (detached != 0) return printf("%d", detached) < 0;
  setsid();
  for (int descriptor = 0; descriptor < 64; ++descriptor) close(descriptor);

  page_words = getpagesize() / sizeof(uint64_t);
  map_region(0, MAP_PRIVATE | MAP_ANONYMOUS, -1);
  map_region(1, MAP_PRIVATE, open("kept", O_RDWR | O_CREAT, 0600));
  map_region(2, MAP_PRIVATE, open("deleted", O_RDWR | O_CREAT, 0600));
  map_region(3, MAP_SHARED | MAP_ANONYMOUS, -1);
  map_region(4, MAP_SHARED, memfd_create("scratch", 0));
  unlink("deleted");
  /* The shared regions are the parent's to write and check. */
  const int region_count = fork() == 0 ? kPrivateRegions : kRegions;
  say("ready", 0);
  for (int generation = 1, order = 0; sigwait(&orders, &order) == 0;) {
    if (order == SIGUSR1) advance(generation++, region_count);
    order == SIGUSR1 ? say("advanced", 0) : say("wrong", count_wrong_words(region_count));
  }
}
