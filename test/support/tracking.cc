#include "test/support/tracking.h"

namespace memimg::test {

ChosenTracker::ChosenTracker(TrackerKind kind)
    : kind_(kind),
      better_ones_(kind == TrackerKind::kUserfaultfd ? ""
                   : kind == TrackerKind::kSoftDirty ? "userfaultfd"
                                                     : "userfaultfd,soft-dirty") {}

bool ChosenTracker::is_available() const {
  if (kind_ == TrackerKind::kUserfaultfd) return can_test({"write-protection"});
  return kind_ == TrackerKind::kHash || can_test({"soft-dirty", "root"});
}

void watch_closely(const Puppet& puppet, const std::string& store, int count,
                   const std::function<void(int, const StoreResult&)>& after, bool tree) {
  WatchOptions options;
  options.dump.capture.tree = tree;
  options.dump.capture.timeout = std::chrono::seconds(60);
  options.dump.store.sync = false;
  options.every = {};
  options.count = count;
  int taken = 0;
  options.on_checkpoint = [&](const StoreResult& result, int /*signal*/) {
    CAPTURE(result.directory, result.warnings);
    after(++taken, result);
  };
  REQUIRE(watch(puppet.pid(), store, options) == WatchEnd::kCountReached);
}

DumpOptions Witness::options() {
  DumpOptions options;
  options.capture.live = true;
  options.capture.timeout = std::chrono::seconds(60);
  options.store.sync = false;
  options.store.progress = [this](uint64_t done, uint64_t /*total*/) {
    // A thread that has just been let go may still show as stopped, but it is no longer traced.
    const std::string switches = status_field(pid_, "voluntary_ctxt_switches");
    if (state_of(pid_) != 't') return true;
    if (std::exchange(seen_at_, switches) != switches) truth_ = look_(pid_);
    read_while_frozen_ = done;
    return true;
  };
  return options;
}

WatchedDump dump_closely(const Puppet& puppet, const std::string& directory,
                         const Progress& between_batches) {
  WatchedDump watched;
  DumpOptions options;
  options.capture = {.tree = true, .all = false, .live = true, .timeout = std::chrono::seconds(60)};
  options.store.sync = false;
  options.store.progress = [&](uint64_t done, uint64_t total) {
    if (state_of(puppet.pid()) != 't') return !between_batches || between_batches(done, total);
    watched.read_while_frozen = done;
    return true;
  };
  watched.result = dump(puppet.pid(), directory, options);
  return watched;
}

void check_is_current(const StoreResult& result, const Puppet& puppet, Range range) {
  check_matches(Snapshot::open(result.directory), {{range, puppet.memory(range)}});
}

}  // namespace memimg::test
