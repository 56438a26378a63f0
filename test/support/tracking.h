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

// Reads the target's own memory during its last freeze, from inside the progress callback.
class Witness {
 public:
  explicit Witness(int pid, std::function<Truth(int pid)> look = truth_of)
      : pid_(pid), look_(std::move(look)) {}

  // For a live dump that it is to see.
  DumpOptions options();
  Truth take() { return std::exchange(truth_, {}); }
  uint64_t read_while_frozen() const { return read_while_frozen_; }

 private:
  int pid_;
  std::function<Truth(int)> look_;
  std::string seen_at_;
  Truth truth_;
  uint64_t read_while_frozen_ = 0;
};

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
