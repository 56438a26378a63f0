// Bounds on untrusted input, far above anything real. docs/limits.md lists them.
#pragma once

#include "images/util/bytes.h"

namespace memimg::limits {

inline constexpr uint64_t kImageBytes = 1 * kGiB;  // One metadata image.
inline constexpr uint64_t kRecordBytes = 64 * kMiB;
inline constexpr uint64_t kBlockBytes = 4 * kMiB;  // One compressed block, expanded.
inline constexpr uint64_t kChainDepth = 100'000;
inline constexpr uint64_t kTasks = 1 << 20;
inline constexpr uint64_t kMappings = 1 << 22;
inline constexpr uint64_t kRuns = 1 << 26;            // In one address space.
inline constexpr uint64_t kFileBytes = 1ULL << 56;    // A mapped file or shared object.
inline constexpr uint64_t kStoredBytes = 1ULL << 44;  // One pages file, expanded.
inline constexpr uint64_t kNoteBytes = 1 * kGiB;      // All notes of a core.
inline constexpr uint64_t kArchiveMembers = 1 << 20;
inline constexpr uint64_t kExpansion = 100'000;  // Zeros expand about 33,000 times from zstd.
inline constexpr uint64_t kMinPageSize = 4 * kKiB;
inline constexpr uint64_t kMaxPageSize = 256 * kKiB;

constexpr bool is_page_size(uint64_t size) {
  return std::has_single_bit(size) && size >= kMinPageSize && size <= kMaxPageSize;
}

}  // namespace memimg::limits
