#include "criu-mem/capture/kernel/kernel_features.h"

#include <linux/userfaultfd.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cstdlib>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/kernel/page_walk.h"
#include "images/util/buffer.h"
#include "images/util/file.h"
#include "images/util/text.h"

namespace memimg {
namespace {

uint64_t entry_of_a_written_page() {
  const Buffer page(1);
  *static_cast<volatile std::byte*>(page.bytes().data()) = std::byte{1};
  const auto index = reinterpret_cast<uintptr_t>(page.bytes().data()) / getpagesize();
  const File pagemap = File::try_open("/proc/self/pagemap");
  uint64_t entry = 0;
  if (pagemap.is_open()) pagemap.read_some_at(index * sizeof entry, object_bytes(entry));
  return entry;
}

File open_async_userfaultfd() {
  File file(static_cast<int>(syscall(SYS_userfaultfd, O_CLOEXEC | kernel::kUserfaultUserModeOnly)),
            "");
  uffdio_api api{UFFD_API, kernel::kUserfaultProtectAsync, 0};
  return ioctl(file.descriptor(), UFFDIO_API, &api) == 0 ? std::move(file) : File();
}

}  // namespace

bool is_disabled(std::string_view feature) {
  const char* setting = secure_getenv("MEMIMG_DISABLE");
  for (std::string_view list = setting == nullptr ? "" : setting; !list.empty();) {
    if (take_until(list, ',') == feature) return true;
  }
  return false;
}

bool has_pagemap_scan() {
  static const bool kWorks = [] {
    kernel::PageScan nothing;
    return ioctl(File::try_open("/proc/self/pagemap").descriptor(), kernel::kPagemapScan,
                 &nothing) >= 0;
  }();
  return kWorks && !is_disabled("pagemap-scan");
}

bool has_async_write_protection() {
  static const bool kWorks = open_async_userfaultfd().is_open();
  return kWorks && has_pagemap_scan() && !is_disabled("userfaultfd");
}

bool has_quick_scan() {
  static const bool kWorks = [] {
    // Wherever it lies, it covers all that some page table would map.
    const Buffer untouched(2 * page_table_bytes());
    const uint64_t start = reinterpret_cast<uintptr_t>(untouched.bytes().data());
    const uint64_t end = start + untouched.bytes().size();
    const File userfaultfd = open_async_userfaultfd();
    uffdio_register tracking{{start, end - start}, UFFDIO_REGISTER_MODE_WP, 0};
    kernel::PageRegion found{};
    kernel::PageScan scan{.start = start,
                          .end = end,
                          .regions = reinterpret_cast<uintptr_t>(&found),
                          .region_count = 1,
                          .all_of = kernel::kPageWritten,
                          .returned = kernel::kPageWritten};
    return ioctl(userfaultfd.descriptor(), UFFDIO_REGISTER, &tracking) == 0 &&
           ioctl(File::try_open("/proc/self/pagemap").descriptor(), kernel::kPagemapScan, &scan) ==
               1 &&
           found.start == start && found.end == end;
  }();
  return kWorks && !is_disabled("quick-scan");
}

bool has_shadow_paging() {
  using Clock = std::chrono::steady_clock;
  constexpr int kTries = 16;
  constexpr Clock::duration kSlowFault = std::chrono::microseconds(3);
  const Buffer page(1);
  for (int i = 0; i < kTries; ++i) {
    madvise(page.bytes().data(), 1, MADV_DONTNEED);
    const Clock::time_point start = Clock::now();
    *static_cast<volatile std::byte*>(page.bytes().data()) = std::byte{1};
    if (Clock::now() - start < kSlowFault) return false;
  }
  return true;
}

bool has_userfaultfd_events() {
  const File file(static_cast<int>(syscall(SYS_userfaultfd, O_CLOEXEC)), "");
  uffdio_api api{UFFD_API,
                 UFFD_FEATURE_EVENT_FORK | UFFD_FEATURE_EVENT_REMAP | UFFD_FEATURE_EVENT_REMOVE |
                     UFFD_FEATURE_EVENT_UNMAP,
                 0};
  return ioctl(file.descriptor(), UFFDIO_API, &api) == 0 && !is_disabled("userfaultfd");
}

bool has_soft_dirty() {
  const uint64_t entry = entry_of_a_written_page();
  return (entry & kernel::kEntrySoftDirty) && (entry & kernel::kEntryFrame) &&
         !is_disabled("soft-dirty");
}

}  // namespace memimg
