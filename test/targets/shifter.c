/* A process that rearranges its memory while it is being restored, and knows what must be there.
 *
 * Usage: shifter DIRECTORY MIB. It prints its pid and detaches. It then takes one order at a time
 * from the file DIRECTORY/order, and answers with the file DIRECTORY/answer:
 *   check STEP     Reads every STEPth page.
 *   shift THREADS SEED
 *                  Moves, cuts, discards and forks at random, and then reads every page.
 *   patrol 0       Reads its pages without end, also in children. It gives no answer.
 * At the first wrong page it creates DIRECTORY/wrong. */
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "puppet.h"

enum { kBlocks = 64, kMostThreads = 4, kSteps = 150, kReadWrite = PROT_READ | PROT_WRITE };

struct Block {
  char* start;
  size_t pages;
  uint32_t* seeds; /* One for each page; 0 for zeros. */
};

struct Share {
  struct Block* blocks;
  size_t count;
  unsigned random;
};

static struct Block blocks[kBlocks];
static size_t page_size;
static size_t most_pages;
static atomic_int wrong;
static char* wiped; /* A page that a child must find empty. */

static void* map_fresh(size_t pages, int protection) {
  void* start = mmap(NULL, pages * page_size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) abort();
  return start;
}

static void note_wrong(void) {
  if (wrong++ == 0) close(creat("wrong", 0600));
}

static void set_page(struct Block* block, size_t page, uint32_t seed) {
  uint64_t* words = (uint64_t*)(block->start + page * page_size);
  for (size_t i = 0; i < page_size / sizeof *words; ++i) words[i] = pattern_word(seed, i);
  block->seeds[page] = seed;
}

static void check_page(const struct Block* block, size_t page) {
  const volatile uint64_t* words = (uint64_t*)(block->start + page * page_size);
  for (size_t i = 0; i < page_size / sizeof *words; i += 73) {
    if (words[i] != pattern_word(block->seeds[page], i)) note_wrong();
  }
}

static void check(const struct Share* share, size_t step) {
  for (const struct Block* block = share->blocks; block < share->blocks + share->count; ++block) {
    for (size_t page = 0; page < block->pages; page += step) check_page(block, page);
  }
}

static void resize(struct Block* block, size_t pages, int flags, void* to) {
  char* start = mremap(block->start, block->pages * page_size, pages * page_size, flags, to);
  if (start == MAP_FAILED) return;
  for (size_t page = block->pages; page < pages; ++page) block->seeds[page] = 0;
  block->start = start;
  block->pages = pages;
}

static void shift(struct Share* share, int steps, int generations);

static void fork_and_check(struct Share* share, int generations) {
  const int choice = rand_r(&share->random);
  const pid_t child = fork();
  if (child == 0) {
    if (wiped != NULL && *wiped != 0) note_wrong();
    if (choice % 3 == 0) _exit(0);
    shift(share, kSteps / 10, generations - 1);
    check(share, 13);
    _exit(wrong != 0);
  }
  int status = 0;
  if (waitpid(child, &status, 0) != child || status != 0) note_wrong();
}

static void shift(struct Share* share, int steps, int generations) {
  while (steps-- > 0) {
    struct Block* block = &share->blocks[rand_r(&share->random) % share->count];
    const size_t page = rand_r(&share->random) % block->pages;
    const size_t count = 1 + rand_r(&share->random) % (block->pages - page) / 8;
    const size_t pages = most_pages / 4 + rand_r(&share->random) % (most_pages * 3 / 4);
    const int choice = rand_r(&share->random) % 32;
    if (choice < 10) {
      resize(block, pages, MREMAP_MAYMOVE, NULL);
    } else if (choice < 16) {
      resize(block, pages, MREMAP_MAYMOVE | MREMAP_FIXED, map_fresh(pages, PROT_NONE));
    } else if (choice < 20) {
      madvise(block->start + page * page_size, count * page_size, MADV_DONTNEED);
      for (size_t i = 0; i < count; ++i) block->seeds[page + i] = 0;
    } else if (choice < 23) {
      munmap(block->start + (block->pages - count + 1) * page_size, (count - 1) * page_size);
      block->pages -= count - 1;
    } else if (choice < 25) {
      mprotect(block->start + page * page_size, count * page_size, PROT_READ);
      check_page(block, page - (page > 0));
      mprotect(block->start + page * page_size, count * page_size, kReadWrite);
    } else if (choice < 30) {
      check_page(block, page);
      set_page(block, page, rand_r(&share->random));
    } else if (choice == 30) {
      munmap(block->start, block->pages * page_size);
      block->start = map_fresh(block->pages, kReadWrite);
      for (size_t i = 0; i < block->pages; ++i) block->seeds[i] = 0;
    } else if (generations > 0) {
      fork_and_check(share, generations);
    }
  }
}

static void* run_share(void* share) {
  shift(share, kSteps, 2);
  return NULL;
}

static void shift_in_threads(size_t count, unsigned random) {
  pthread_t threads[kMostThreads];
  struct Share shares[kMostThreads];
  for (size_t i = 0; i < count; ++i) {
    shares[i] = (struct Share){blocks + i * kBlocks / count, kBlocks / count, random + i};
    if (pthread_create(&threads[i], NULL, run_share, &shares[i]) != 0) abort();
  }
  for (size_t i = 0; i < count; ++i) pthread_join(threads[i], NULL);
}

static void patrol(const struct Share* all) {
  for (size_t step = 997;; step = step > 50 ? step - 50 : 997) {
    const pid_t child = fork();
    check(all, step + (child == 0));
    if (child == 0) _exit(0);
    waitpid(child, NULL, 0);
  }
}

static void answer(const char* text) {
  const int file = creat("answer.partial", 0600);
  dprintf(file, "%s %d", text, wrong);
  close(file);
  rename("answer.partial", "answer");
}

/* CRIU 3.17 does not restore MADV_WIPEONFORK. */
static void forget_wiped_unless_marked(void) {
  FILE* areas = fopen("/proc/self/smaps", "r");
  int is_marked = 0;
  for (char line[512]; !is_marked && fgets(line, sizeof line, areas) != NULL;)
    is_marked = strncmp(line, "VmFlags:", 8) == 0 && strstr(line, " wf") != NULL;
  fclose(areas);
  if (!is_marked) wiped = NULL;
}

static void obey(const char* order) {
  forget_wiped_unless_marked();
  const struct Share all = {blocks, kBlocks, 0};
  char* rest = NULL;
  const size_t number = strtoul(strchr(order, ' '), &rest, 10);
  if (order[0] == 'p') patrol(&all);
  if (order[0] == 's') shift_in_threads(number, strtoul(rest, NULL, 10));
  check(&all, order[0] == 'c' ? number : 1);
  answer("wrong");
}

int main(int argc, char** argv) {
  if (argc != 3 || chdir(argv[1]) != 0) return 2;
  const pid_t detached = getpid() == 1 ? 0 : fork(); /* A container ends with its first process. */
  if (detached != 0) return printf("%d", detached) < 0;
  setsid();
  for (int descriptor = 0; descriptor < 64; ++descriptor) close(descriptor);

  page_size = getpagesize();
  most_pages = (strtoul(argv[2], NULL, 10) << 20) / page_size / kBlocks * 2;
  for (struct Block* block = blocks; block < blocks + kBlocks; ++block) {
    *block = (struct Block){map_fresh(most_pages / 2, kReadWrite), most_pages / 2,
                            calloc(most_pages, sizeof(uint32_t))};
    for (size_t page = 0; page < block->pages; ++page)
      set_page(block, page, 2 * (1 + page + most_pages * (block - blocks)));
  }
  wiped = map_fresh(1, kReadWrite);
  *wiped = 1;
  madvise(wiped, page_size, MADV_WIPEONFORK);
  answer("ready");
  for (;; usleep(1000)) {
    char order[64] = {0};
    const int file = open("order", O_RDONLY);
    if (file < 0) continue;
    const ssize_t size = read(file, order, sizeof order - 1);
    close(file);
    if (size > 0 && unlink("order") == 0) obey(order);
  }
}
