// The calls that the model test cannot make, or cannot tell from one that waits for everything.
#include "criu-mem/lazy/memory_calls.h"

#include <linux/userfaultfd.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/syscall.h>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

// "all", or the ranges. Memory holds its own addresses, but for address 0.
std::string waits_for(uint64_t number, const std::array<uint64_t, 6>& arguments = {}) {
  const CallNeeds needs =
      needs_of({number, arguments}, {Address(0x1000), Address(0x9000)}, [](Address address) {
        return address == Address(0) ? std::nullopt : std::optional(address.value());
      });
  std::string text = needs.whole_restore ? "all" : "";
  for (const Range& range : needs.ranges) text += fmt::format("[{} {}]", range.start, range.end);
  return text;
}

TEST_CASE("a call that names its pages waits for those alone", "[lazy]") {
  CHECK(waits_for(SYS_munmap, {0x1000, 0x2000}) == "[0x1000 0x3000]");
  CHECK(waits_for(SYS_mremap, {0x1000, 0x2000, 0x1000, MREMAP_FIXED, 0x8000}) ==
        "[0x1000 0x3000][0x8000 0x9000]");
  CHECK(waits_for(SYS_mremap, {0x1000, 0x2000, 0x1000, MREMAP_MAYMOVE, 0x8000}) ==
        "[0x1000 0x3000]");
  CHECK(waits_for(SYS_madvise, {0x1000, 0x1000, /*advice of the future*/ 77}) == "[0x1000 0x2000]");
  CHECK(waits_for(SYS_brk, {0x4000}) == "[0x4000 0x9000]");
}

TEST_CASE("the calls of a running service wait for nothing", "[lazy]") {
  CHECK(waits_for(SYS_read).empty());
  CHECK(waits_for(SYS_brk, {0}).empty());
  CHECK(waits_for(SYS_brk, {0xa000}).empty());
  CHECK(waits_for(SYS_mmap, {0x1000, 0x1000, PROT_READ, MAP_PRIVATE}).empty());
  CHECK(waits_for(SYS_madvise, {0x1000, 0x1000, MADV_HUGEPAGE}).empty());
  CHECK(waits_for(SYS_ioctl, {0, FIONREAD}).empty());
  CHECK(waits_for(SYS_clone, {CLONE_VM | CLONE_THREAD}).empty());
  CHECK(waits_for(SYS_clone3, {CLONE_VM | CLONE_THREAD}).empty());
}

TEST_CASE("a call whose reach is not known waits for the whole restore", "[lazy]") {
  CHECK(waits_for(SYS_clone, {CLONE_VM | CLONE_THREAD | CLONE_UNTRACED}) == "all");
  CHECK(waits_for(SYS_clone, {CLONE_VM | CLONE_VFORK}) == "all");
  CHECK(waits_for(SYS_clone3, {0}) == "all");
  CHECK(waits_for(SYS_munmap, {0x0100'0000'0000'1000, 0x1000}) == "all");
  CHECK(waits_for(SYS_munmap, {0x2000, UINT64_MAX}) == "all");
  CHECK(waits_for(SYS_mmap, {0x1000, 0x1000, PROT_READ, MAP_FIXED | MAP_HUGETLB}) == "all");
  CHECK(waits_for(SYS_shmat, {1, 0x1000, SHM_REMAP}) == "all");
  CHECK(waits_for(SYS_prctl, {PR_SET_MM}) == "all");
  CHECK(waits_for(SYS_ioctl, {3, UFFDIO_REGISTER}) == "all");
  CHECK(waits_for(SYS_io_uring_setup) == "all");
  CHECK(waits_for(/*x32's munmap*/ 0x4000'0000 | SYS_munmap) == "all");
}

}  // namespace
}  // namespace memimg::test
