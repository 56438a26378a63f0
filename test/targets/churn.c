/* Threads that write, discard, map, unmap, move and fork without end.
 *
 * Each owns a stretch of pages and a table of their seeds. The invariant, which spans pages: every
 * page holds the pattern of the seed in its table. */
#include <pthread.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "puppet.h"

enum { kWorkers = 3, kPages = 384, kBlockPages = 8 };

static struct Worker {
  pthread_mutex_t mutex;
  char* memory;
  uint64_t seeds[kPages];
  unsigned random;
  int is_shared;
} workers[kWorkers];
static size_t page_size;

static uint64_t* page_of(const struct Worker* worker, size_t page) {
  return (uint64_t*)(worker->memory + page * page_size);
}

static void write_page(struct Worker* worker, size_t page, uint64_t seed) {
  worker->seeds[page] = seed;
  for (size_t i = 0; i < page_size / sizeof seed; ++i)
    page_of(worker, page)[i] = pattern_word(seed, i);
}

static void forget_block(struct Worker* worker, size_t first) {
  for (size_t page = first; page < first + kBlockPages; ++page) worker->seeds[page] = 0;
}

static void map_block(struct Worker* worker, size_t first) {
  if (mmap(page_of(worker, first), kBlockPages * page_size, PROT_READ | PROT_WRITE,
           MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == MAP_FAILED) {
    abort();
  }
  forget_block(worker, first);
}

/* Puts a mapping that was made elsewhere, and has been written to, in the block's place. */
static void move_block_in(struct Worker* worker, size_t first, uint64_t seed) {
  const size_t size = kBlockPages * page_size;
  uint64_t* fresh = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  for (size_t i = 0; i < page_size / sizeof seed; ++i) fresh[i] = pattern_word(seed, i);
  if (mremap(fresh, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, page_of(worker, first)) ==
      MAP_FAILED)
    abort();
  forget_block(worker, first);
  worker->seeds[first] = seed;
}

static void step(struct Worker* worker) {
  const size_t page = rand_r(&worker->random) % kPages;
  const size_t block = page / kBlockPages * kBlockPages;
  const uint64_t seed = rand_r(&worker->random);
  const int choice = worker->is_shared ? 100 : rand_r(&worker->random) % 200;
  if (choice < 4) {
    madvise(page_of(worker, block), kBlockPages * page_size, MADV_DONTNEED);
    forget_block(worker, block);
    /* Reading a discarded page maps the zero page, which no tracker counts as a write. */
    if (*(volatile uint64_t*)page_of(worker, page) != 0) abort();
  } else if (choice < 5) {
    map_block(worker, block);
  } else if (choice < 6) {
    move_block_in(worker, block, seed);
  } else if (choice < 7 && seed % 4 == 0) {
    const pid_t child = fork();
    if (child == 0) _exit(0);
    waitpid(child, NULL, 0);
  } else {
    write_page(worker, page, seed % 16 == 0 ? 0 : seed);
  }
}

static void* churn(void* argument) {
  struct Worker* worker = argument;
  for (;;) {
    pthread_mutex_lock(&worker->mutex);
    for (int i = 0; i < 4; ++i) step(worker);
    pthread_mutex_unlock(&worker->mutex);
    usleep(200);
  }
  return NULL;
}

int64_t start_churn(void) {
  page_size = getpagesize();
  const size_t size = kPages * page_size;
  char* all =
      mmap(NULL, kWorkers * size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mmap(all, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0) ==
      MAP_FAILED)
    abort();
  for (size_t i = 0; i < kWorkers; ++i) {
    struct Worker* worker = &workers[i];
    *worker = (struct Worker){PTHREAD_MUTEX_INITIALIZER, all + i * size, {0}, i + 1, i == 0};
    for (size_t page = 0; page < kPages; page += 2) write_page(worker, page, page + 1);
    pthread_t thread;
    pthread_create(&thread, NULL, churn, worker);
  }
  return (int64_t)(uintptr_t)all;
}

int64_t check_churn(void) {
  int64_t wrong = 0;
  for (struct Worker* worker = workers; worker < workers + kWorkers; ++worker) {
    pthread_mutex_lock(&worker->mutex);
    for (size_t page = 0; page < kPages; ++page) {
      uint64_t difference = 0;
      for (size_t i = 0; i < page_size / sizeof difference; ++i) {
        difference |= page_of(worker, page)[i] ^ pattern_word(worker->seeds[page], i);
      }
      wrong += difference != 0;
    }
    pthread_mutex_unlock(&worker->mutex);
  }
  return wrong;
}
