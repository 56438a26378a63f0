// Interfaces of Linux 6.5 and later, which older headers lack.
#pragma once

#include <sys/ioctl.h>

#include <cstdint>

namespace memimg::kernel {

struct PageRegion {
  uint64_t start;
  uint64_t end;
  uint64_t categories;
};

struct PageScan {
  uint64_t size = sizeof(PageScan);
  uint64_t flags = 0;
  uint64_t start = 0;
  uint64_t end = 0;
  uint64_t walk_end = 0;
  uint64_t regions = 0;
  uint64_t region_count = 0;
  uint64_t max_pages = 0;
  uint64_t inverted = 0;
  uint64_t all_of = 0;
  uint64_t any_of = 0;
  uint64_t returned = 0;
};

inline constexpr unsigned long kPagemapScan = _IOWR('f', 16, PageScan);
inline constexpr uint64_t kScanProtectMatching = 1 << 0;
inline constexpr uint64_t kScanOnlyIfTracked = 1 << 1;

inline constexpr uint64_t kPageWritten = 1 << 1;
inline constexpr uint64_t kPageOfFile = 1 << 2;
inline constexpr uint64_t kPagePresent = 1 << 3;
inline constexpr uint64_t kPageSwapped = 1 << 4;
inline constexpr uint64_t kPageSharedZero = 1 << 5;
inline constexpr uint64_t kPageGuard = 1 << 8;  // Linux 6.15.

// The bits of an entry of /proc/PID/pagemap.
inline constexpr uint64_t kEntryFrame = (1ULL << 55) - 1;  // Zeros without CAP_SYS_ADMIN.
inline constexpr uint64_t kEntrySoftDirty = 1ULL << 55;
inline constexpr uint64_t kEntryExclusive = 1ULL << 56;
inline constexpr uint64_t kEntryProtected = 1ULL << 57;  // By a userfaultfd.
inline constexpr uint64_t kEntryGuard = 1ULL << 58;
inline constexpr uint64_t kEntryOfFile = 1ULL << 61;
inline constexpr uint64_t kEntrySwapped = 1ULL << 62;
inline constexpr uint64_t kEntryPresent = 1ULL << 63;
inline constexpr uint64_t kEntryPlace = kEntryFrame | kEntrySwapped;

inline constexpr int kUserfaultUserModeOnly = 1;
inline constexpr uint64_t kUserfaultProtectUnpopulated = 1 << 13;
inline constexpr uint64_t kUserfaultProtectAsync = 1 << 15;

inline constexpr uint64_t kAdviseInstallGuard = 102;

inline constexpr long kCachestat = 451;
struct CacheCounts {
  uint64_t cached;
  uint64_t dirty;
  uint64_t in_writeback;
  uint64_t evicted;
  uint64_t recently_evicted;
};

inline constexpr int kGetRseqConfiguration = 0x420f;
inline constexpr int kGetSyscallDispatch = 0x4211;

}  // namespace memimg::kernel
