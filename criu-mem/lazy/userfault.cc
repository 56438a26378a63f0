#include "criu-mem/lazy/userfault.h"

#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

namespace memimg::userfault {
namespace {

// Linux before 4.14 says ENOSPC for a process that has gone.
int64_t outcome(int result, int64_t done) {
  if (result == 0 || done > 0) return done;
  return errno == ENOSPC ? -ESRCH : -errno;
}

}  // namespace

int64_t copy(int descriptor, Address to, Bytes pages) {
  uffdio_copy request{to.value(), reinterpret_cast<uintptr_t>(pages.data()), pages.size(), 0, 0};
  const int result = ioctl(descriptor, UFFDIO_COPY, &request);
  return outcome(result, request.copy);
}

int64_t zero(int descriptor, Range range) {
  uffdio_zeropage request{{range.start.value(), range.size()}, 0, 0};
  const int result = ioctl(descriptor, UFFDIO_ZEROPAGE, &request);
  return outcome(result, request.zeropage);
}

void wake(int descriptor, Range range) {
  uffdio_range request{range.start.value(), range.size()};
  ioctl(descriptor, UFFDIO_WAKE, &request);
}

// A copy from memory that cannot be read does all that comes before the reading.
int64_t prepare_mapping(int descriptor, Address address) {
  static const size_t kPageSize = getpagesize();
  static const void* const kUnreadable =
      mmap(nullptr, kPageSize, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const Bytes unreadable(static_cast<const std::byte*>(kUnreadable), kPageSize);
  return copy(descriptor, address, unreadable);
}

bool is_gone(int descriptor) { return prepare_mapping(descriptor, Address(kMiB)) == -ESRCH; }

}  // namespace memimg::userfault
