// Running a test under each tracker.
#pragma once

#include <memimg/checkpoint.h>

#include "test/support/puppet.h"

#define EACH_TRACKER() \
  GENERATE(TrackerKind::kUserfaultfd, TrackerKind::kSoftDirty, TrackerKind::kHash)

namespace memimg::test {

// Makes memimg choose one tracker, for its lifetime.
class ChosenTracker {
 public:
  explicit ChosenTracker(TrackerKind kind);

  // If not, it says that the test is skipped.
  bool is_available() const;

 private:
  TrackerKind kind_;
  Disabled better_ones_;
};

// Takes `count` checkpoints one after the other in STORE, and calls `after` with the number of
// each, from 1.
void watch_closely(const Puppet& puppet, const std::string& store, int count,
                   const std::function<void(int, const StoreResult&)>& after, bool tree = false);

struct WatchedDump {
  StoreResult result;
  uint64_t read_while_frozen = 0;  // In bytes.
};
// A live dump of the puppet's tree. `between_batches` is called while the puppet runs.
WatchedDump dump_closely(const Puppet& puppet, const std::string& directory,
                         const Progress& between_batches = {});

// That the checkpoint has what the puppet now has in `range`.
void check_is_current(const StoreResult& result, const Puppet& puppet, Range range);

}  // namespace memimg::test
