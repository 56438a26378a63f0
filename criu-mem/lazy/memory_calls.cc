#include "criu-mem/lazy/memory_calls.h"

#include <linux/futex.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/syscall.h>

namespace memimg {
namespace {

// The last call of Linux 6.17. A newer one may do anything.
constexpr uint64_t kNewestKnownCall = 469;

CallNeeds whole_restore_if(bool condition) { return {.whole_restore = condition}; }

// Each span is an address and a length. A page with any byte in a range counts as being in it.
CallNeeds ranges_of(std::initializer_list<std::pair<uint64_t, uint64_t>> spans) {
  // From here up, an address may have a tag that the kernel ignores.
  constexpr uint64_t kTagged = uint64_t{1} << 56;
  CallNeeds needs;
  for (const auto& [address, length] : spans) {
    if (address >= kTagged || length >= kTagged) return whole_restore_if(true);
    if (length > 0) needs.ranges.push_back(Range::of(Address(address), length));
  }
  return needs;
}

// Advice about forks is here, as no fork runs until the restore is over.
bool leaves_pages_alone(int advice) {
  constexpr auto kHarmless = std::to_array(
      {MADV_NORMAL, MADV_RANDOM, MADV_SEQUENTIAL, MADV_WILLNEED, MADV_DONTFORK, MADV_DOFORK,
       MADV_WIPEONFORK, MADV_KEEPONFORK, MADV_MERGEABLE, MADV_UNMERGEABLE, MADV_HUGEPAGE,
       MADV_NOHUGEPAGE, MADV_DONTDUMP, MADV_DODUMP, MADV_COLD, MADV_PAGEOUT});
  return std::ranges::count(kHarmless, advice) > 0;
}

// The words that the kernel writes, for which it would fail and not wait.
CallNeeds futex_words(int operation, uint64_t word, uint64_t second_word) {
  switch (operation) {
    case FUTEX_LOCK_PI:
    case FUTEX_LOCK_PI2:
    case FUTEX_TRYLOCK_PI:
      return ranges_of({{word, sizeof(uint32_t)}});
    case FUTEX_WAKE_OP:
    case FUTEX_WAIT_REQUEUE_PI:
    case FUTEX_CMP_REQUEUE_PI:
      return ranges_of({{second_word, sizeof(uint32_t)}});
    default:
      return {};
  }
}

bool makes_a_traced_thread(uint64_t clone_flags) {
  return (clone_flags & (CLONE_THREAD | CLONE_UNTRACED)) == CLONE_THREAD;
}

}  // namespace

CallNeeds needs_of(const EnteredCall& call, Range heap, const PeekWord& peek) {
  const auto& [first, second, third, fourth, fifth, sixth] = call.arguments;
  switch (call.number) {
    case SYS_munmap:
      return ranges_of({{first, second}});
    case SYS_madvise:
      return ranges_of({{first, leaves_pages_alone(static_cast<int>(third)) ? 0 : second}});
    case SYS_mremap:
      return fourth & MREMAP_FIXED ? ranges_of({{first, second}, {fifth, third}})
                                   : ranges_of({{first, second}});
#ifdef SYS_mmap
    case SYS_mmap:
      if ((fourth & MAP_FIXED) == 0) return {};
      // The kernel rounds the length up to a huge page.
      return fourth & MAP_HUGETLB ? whole_restore_if(true) : ranges_of({{first, second}});
#endif
    case SYS_brk:  // With 0, it only asks where the heap ends.
      return ranges_of({{first, first == 0 ? 0 : Range{Address(first), heap.end}.size()}});
    case SYS_futex:
      return futex_words(static_cast<int>(second) & FUTEX_CMD_MASK, first, fifth);
    case SYS_shmat:
      return whole_restore_if(third & SHM_REMAP);
    case SYS_prctl:
      return whole_restore_if(static_cast<int>(first) == PR_SET_MM ||
                              static_cast<int>(first) == PR_SET_SECCOMP);

    // A child gets a copy of all memory, or shares it and is not traced.
    case SYS_clone:
      return whole_restore_if(!makes_a_traced_thread(first));
    case SYS_clone3:
      return whole_restore_if(!makes_a_traced_thread(peek(Address(first)).value_or(0)));
#ifdef SYS_fork
    case SYS_fork:
    case SYS_vfork:
#endif
    // A locked mapping that grows under a userfaultfd waits for a page that the kernel refuses.
    case SYS_mlock:
    case SYS_mlock2:
    case SYS_mlockall:
    // These change memory at addresses that their arguments do not show.
    case SYS_io_uring_setup:
    case SYS_io_uring_enter:
    case SYS_process_madvise:
    // A new filter would make FilterKills wrong.
    case SYS_seccomp:
    // These act otherwise in a process that is traced, or that has a userfaultfd.
    case SYS_execve:
    case SYS_execveat:
    case SYS_ptrace:
    case SYS_userfaultfd:
      return whole_restore_if(true);
    case SYS_ioctl:
      return whole_restore_if(_IOC_TYPE(second) == UFFDIO);
    default:
      return whole_restore_if(call.number > kNewestKnownCall);
  }
}

}  // namespace memimg
