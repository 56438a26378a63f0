/* A process that rearranges its memory while it is being restored, and knows what must be there.
 *
 * Usage: shifter DIRECTORY MIB [init]. It takes orders as in orders.h:
 *   check STEP     Reads every STEPth page.
 *   shift THREADS SEED
 *                  Makes, at random, every call that moves, drops, locks, guards or forks memory,
 *                  and then reads every page.
 *   patrol 0       Answers, and then slowly reads most of its pages, with no system call.
 * At the first wrong page it creates DIRECTORY/wrong. */
#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>

#include "orders.h"
#include "puppet.h"

enum { kBlocks = 64, kMostThreads = 4, kSteps = 150, kReadWrite = PROT_READ | PROT_WRITE };
enum { kInstallGuard = 102, kRemoveGuard = 103 }; /* Advice of Linux 6.13. */

struct Block {
  char* start;
  size_t pages;
  uint32_t* seeds; /* One for each page; 0 for zeros. */
};

struct Share {
  struct Block* blocks;
  size_t count;
  unsigned random;
  /* A fork or a lock waits for the whole restore, so this many steps have neither. */
  int calm_steps;
};

static struct Block blocks[kBlocks];
static size_t page_size;
static size_t most_pages;
static atomic_int wrong;
static struct Block heap; /* The top of the brk area. */

/* Answers with the call that failed and its errno, which a test can tell from being killed. */
static void give_up(const char* call) {
  answer(call, errno);
  abort();
}

/* A mapping that was never written may stay split after mprotect, and mremap would refuse it. */
static void* map_fresh(size_t pages, int protection) {
  char* start = mmap(NULL, pages * page_size, protection, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (start == MAP_FAILED) give_up("mmap");
  if (protection == kReadWrite) *(volatile char*)start = 0;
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

static size_t random_below(struct Share* share, size_t limit) {
  return rand_r(&share->random) % limit;
}

static size_t bytes_of(const struct Block* block) { return block->pages * page_size; }

static void check_block(const struct Block* block) {
  for (size_t page = 0; page < block->pages; ++page) check_page(block, page);
}

/* Some pages of a block, as a block of their own. */
static struct Block part_of(const struct Block* block, size_t first, size_t pages) {
  return (struct Block){block->start + first * page_size, pages, block->seeds + first};
}

static void note_zeros(struct Block part) { memset(part.seeds, 0, part.pages * sizeof(uint32_t)); }

static int advise(struct Block part, int advice) {
  return madvise(part.start, bytes_of(&part), advice);
}

static void resize(struct Block* block, size_t pages, int flags, void* to) {
  char* start = mremap(block->start, bytes_of(block), pages * page_size, flags, to);
  if (start == MAP_FAILED) give_up("mremap");
  for (size_t page = block->pages; page < pages; ++page) block->seeds[page] = 0;
  block->start = start;
  block->pages = pages;
}

static void renew(struct Block* block) {
  block->start = map_fresh(block->pages, kReadWrite);
  note_zeros(*block);
}

static void move_over(struct Block* block, struct Block* victim) {
  if (victim == block) return;
  resize(block, victim->pages, MREMAP_MAYMOVE | MREMAP_FIXED, victim->start);
  renew(victim);
}

/* The old addresses stay mapped, and must be empty. */
static void move_leaving_zeros(struct Block* block) {
  char* old = block->start;
  resize(block, block->pages, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, NULL);
  if (old[bytes_of(block) / 2] != 0 || old[bytes_of(block) - 1] != 0) note_wrong();
  munmap(old, bytes_of(block));
}

/* A block stays one mapping, which mremap needs, so what was mapped over is cut off too. */
static void cut_tail(struct Block* block, size_t pages, int maps_over) {
  const struct Block tail = part_of(block, block->pages - pages, pages);
  if (maps_over && pages > 0) {
    if (mmap(tail.start, bytes_of(&tail), kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1,
             0) == MAP_FAILED)
      give_up("mmap");
    note_zeros(tail);
    check_block(&tail);
  }
  munmap(tail.start, bytes_of(&tail));
  block->pages -= pages;
}

/* A freed page has its old bytes or zeros, until it is written. */
static void free_lazily(struct Block part) {
  advise(part, MADV_FREE);
  for (size_t page = 0; page < part.pages; ++page) {
    const uint64_t word = *(uint64_t*)(part.start + page * page_size);
    if (word != 0 && word != pattern_word(part.seeds[page], 0)) note_wrong();
    set_page(&part, page, part.seeds[page]);
  }
}

static void guard_for_a_while(struct Block part) {
  if (advise(part, kInstallGuard) != 0) return;
  usleep(100);
  if (access(part.start, F_OK) == 0 || errno != EFAULT) note_wrong();
  advise(part, kRemoveGuard);
  note_zeros(part);
}

static void shrink_heap_and_regrow(size_t pages) {
  const struct Block tail = part_of(&heap, heap.pages - pages, pages);
  if (brk(tail.start) != 0 || brk(tail.start + bytes_of(&tail)) != 0) give_up("brk");
  note_zeros(tail);
}

/* Sleeps or spins for a moment. */
static void dawdle(struct Share* share) {
  if (random_below(share, 2) == 0) usleep(random_below(share, 2000));
  for (volatile size_t left = random_below(share, 100000); left > 0;) --left;
}

static void shift(struct Share* share, int steps, int generations);

/* The child is to find `block` as `advice` has it, and the rest of the share as it is. */
static void fork_and_check(struct Share* share, struct Block* block, int advice, int generations) {
  advise(*block, advice);
  const pid_t child = fork();
  if (child == 0) {
    if (advice == MADV_DONTFORK && advise(*block, MADV_NORMAL) == 0) note_wrong();
    if (advice == MADV_DONTFORK) renew(block);
    if (advice == MADV_WIPEONFORK) note_zeros(*block);
    advise(*block, MADV_KEEPONFORK);
    if (random_below(share, 3) > 0) shift(share, kSteps / 10, generations - 1);
    check(share, 5);
    _exit(wrong != 0);
  }
  advise(*block, advice == MADV_DONTFORK ? MADV_DOFORK : MADV_KEEPONFORK);
  int status = 0;
  if (waitpid(child, &status, 0) != child || status != 0) note_wrong();
}

static void lock_or_fork(struct Share* share, struct Block* block, int generations) {
  static const int kAdvice[] = {MADV_NORMAL, MADV_DONTFORK, MADV_WIPEONFORK};
  const size_t choice = random_below(share, 4);
  if (choice < 3) {
    if (generations > 0) fork_and_check(share, block, kAdvice[choice], generations);
  } else if (mlock2(block->start, bytes_of(block), 0) == 0) {
    resize(block, most_pages, MREMAP_MAYMOVE, NULL);
    munlock(block->start, bytes_of(block));
  }
}

static void shift(struct Share* share, int steps, int generations) {
  while (steps-- > 0) {
    struct Block* block = &share->blocks[random_below(share, share->count)];
    const size_t first = random_below(share, block->pages);
    struct Block part = part_of(block, first, 1 + random_below(share, block->pages - first) / 8);
    const size_t pages = most_pages / 4 + random_below(share, most_pages * 3 / 4);
    const size_t choice = random_below(share, --share->calm_steps >= 0 ? 30 : 33);
    if (choice < 5) {
      resize(block, pages, MREMAP_MAYMOVE, NULL);
    } else if (choice < 9) {
      resize(block, pages, MREMAP_MAYMOVE | MREMAP_FIXED, map_fresh(pages, PROT_NONE));
    } else if (choice < 10) {
      move_over(block, &share->blocks[random_below(share, share->count)]);
    } else if (choice < 12) {
      move_leaving_zeros(block);
    } else if (choice < 15) {
      advise(part, MADV_DONTNEED);
      note_zeros(part);
    } else if (choice < 18) {
      cut_tail(block, part.pages - 1, choice == 17);
    } else if (choice < 19) {
      free_lazily(part);
    } else if (choice < 21) {
      guard_for_a_while(part);
    } else if (choice < 22) {
      if (share->blocks == blocks) shrink_heap_and_regrow(part.pages % heap.pages);
    } else if (choice < 23) {
      mprotect(part.start, bytes_of(&part), PROT_READ);
      check_page(block, first - (first > 0));
      mprotect(part.start, bytes_of(&part), kReadWrite);
    } else if (choice < 27) {
      check_page(block, first);
      set_page(block, first, rand_r(&share->random));
    } else if (choice < 28) {
      munmap(block->start, bytes_of(block));
      renew(block);
    } else if (choice < 30) {
      dawdle(share);
    } else {
      lock_or_fork(share, block, generations);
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
    shares[i] = (struct Share){blocks + i * kBlocks / count, kBlocks / count,
                               (size_t)random * kMostThreads + i, 0};
    shares[i].calm_steps = (int)random_below(&shares[i], (size_t)2 * kSteps);
    if (pthread_create(&threads[i], NULL, run_share, &shares[i]) != 0) abort();
  }
  for (size_t i = 0; i < count; ++i) pthread_join(threads[i], NULL);
}

static void patrol(void) {
  answer("patrolling", 0);
  for (size_t turn = 0;; ++turn) {
    const struct Block* block = &blocks[turn % (kBlocks - 1)];
    check_page(block, turn / (kBlocks - 1) % block->pages);
    for (volatile int left = 300000; left > 0;) --left;
  }
}

static void obey(const char* order) {
  const struct Share all = {blocks, kBlocks, 0, 0};
  char* rest = NULL;
  const size_t number = strtoul(strchr(order, ' '), &rest, 10);
  if (order[0] == 'p') patrol();
  if (order[0] == 's') {
    shift_in_threads(number, strtoul(rest, NULL, 10));
    check_block(&heap);
  }
  check(&all, order[0] == 'c' ? number : 1);
  answer("wrong", wrong);
}

/* What malloc has by then is enough for the threads, so it never moves the break again. */
static void make_heap(void) {
  static uint32_t seeds[8];
  free(malloc(64 << 10));
  sbrk((intptr_t)(page_size - (uintptr_t)sbrk(0) % page_size));
  heap = (struct Block){NULL, sizeof seeds / sizeof *seeds, seeds};
  heap.start = sbrk((intptr_t)bytes_of(&heap));
  for (size_t page = 0; page < heap.pages; ++page) set_page(&heap, page, 2 * (1 + page));
}

int main(int argc, char** argv) {
  if (argc < 3 || chdir(argv[1]) != 0) return 2;
  detach(argv[3]);
  page_size = getpagesize();
  most_pages = (strtoul(argv[2], NULL, 10) << 20) / page_size / kBlocks * 2;
  for (struct Block* block = blocks; block < blocks + kBlocks; ++block) {
    *block = (struct Block){map_fresh(most_pages / 2, kReadWrite), most_pages / 2,
                            calloc(most_pages, sizeof(uint32_t))};
    for (size_t page = 0; page < block->pages; ++page)
      set_page(block, page, 2 * (1 + page + most_pages * (block - blocks)));
  }
  make_heap();
  take_orders(obey);
}
