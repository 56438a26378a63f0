// A process over the levels of its chain. A source with no chain has one level.
#pragma once

#include <memimg/export.h>
#include <memimg/snapshot.h>

namespace memimg {

struct HistoryOptions {
  int pid = 0;        // 0 is the root.
  Progress progress;  // It counts levels.
};

// What some memory held from one level on.
struct Revision {
  size_t level = 0;    // An index into Snapshot::chain().
  std::string source;  // As in ChainLevel; empty if there is no chain.
  std::chrono::system_clock::time_point time;
  std::string bytes;                             // Empty if any is missing,
  MissingReason missing = MissingReason::kNone;  // and then why the first is.
};

// Calls `on_change`, oldest first, for the oldest level and each at which `range` differs from the
// level before, until it returns false. The range has 1 byte to 1 MiB. Pages are read only from
// levels that store them anew.
MEMIMG_EXPORT void history(const Snapshot& snapshot, Range range, const HistoryOptions& options,
                           const std::function<bool(const Revision&)>& on_change);

// One page of HTML that needs nothing else: each mapping's size over time, the changed pages by
// address and level, and each level's freeze and size. It has names, but no contents of memory. The
// file appears whole or not at all.
MEMIMG_EXPORT void write_timeline(const Snapshot& snapshot, const std::string& path,
                                  const HistoryOptions& options = {});
// Streams the same bytes. The descriptor stays the caller's.
MEMIMG_EXPORT void write_timeline(const Snapshot& snapshot, int descriptor,
                                  const HistoryOptions& options = {});

}  // namespace memimg
