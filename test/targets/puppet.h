/* What tests say to the puppet on its stdin. It answers each request with one int64_t on stdout. */
#pragma once

/* NOLINTBEGIN: this header is C. */
#include <stdint.h>

enum PuppetOrder {
  kSystemCall,    /* number, six arguments -> result or -errno */
  kFill,          /* address, size, seed: writes pattern_word()s */
  kStartDiscard,  /* address, size: a new thread discards them */
  kTouch,         /* address: reads a byte */
  kStripe,        /* address, size, page size: makes every other page a read-only mapping */
  kScratch,       /* -> the address of 64 KiB that a test may put arguments in */
  kFork,          /* address, size, seed: a child fills them and waits for ever -> its pid */
  kForkZombie,    /* -> its pid */
  kExec,          /* of itself; the new program answers */
  kStartThreads,  /* a PuppetThread, count */
  kBlock,         /* a PuppetThread: answers, and then the main thread becomes one */
  kExitMain,      /* another thread takes over the requests */
  kInterruptions, /* a PuppetThread -> how often its call has come back */
  kSignals,       /* -> how many it has handled of SIGRTMIN, which has SA_RESTART, and the next */
  kSpin,          /* answers, spins on its registers until scratch[0] is set, -> how many changed */
  kSpinOnVectors, /* the same with an SVE predicate */
  kStartChurn,    /* -> where the churning memory begins */
  kCheckChurn,    /* -> how many of its pages are wrong */
};

enum PuppetThread {
  kInPause,
  kInEpollWait,
  kInNanosleep,
  kInRead,
  kInFutex,
  kInSigtimedwait,
  kInVfork,
  kSpawning, /* Starts and joins other threads without end. */
  kExecing,  /* Soon calls exec, and the new program does the same. */
  kPuppetThreadKinds,
};

struct PuppetRequest {
  uint64_t order;
  uint64_t arguments[7];
};

/* The `index`th word of what kFill writes. Seed 0 gives zeros; an even seed compresses well. */
static inline uint64_t pattern_word(uint64_t seed, uint64_t index) {
  const uint64_t step = seed % 2 == 0 ? index / 64 : index;
  const uint64_t mixed = (seed * 0x9e3779b97f4a7c15ULL) * (2 * step + 1);
  return mixed ^ (mixed >> 29);
}

int64_t start_churn(void);
int64_t check_churn(void);
/* NOLINTEND */
