#pragma once

#include <map>
#include <memory>
#include <set>

#include "criu-mem/capture/survey/live_file.h"

namespace memimg {

// The files that a target maps. It remembers what it has seen, so that a file examined before a
// freeze costs one stat during it.
class FileCatalog {
 public:
  // A filesystem that gives no sign of life for `patience` is given up.
  FileCatalog(std::chrono::nanoseconds patience, bool digest_all)
      : patience_(patience), digest_all_(digest_all) {}

  enum class Phase { kBeforeFreeze, kInFreeze };
  // Starts a phase of a capture, in which each file is checked once for changes. Those that the
  // last phase did not meet are forgotten.
  void refresh(Phase phase);
  // Closes the files that were kept open for a freeze.
  void let_files_go();

  // The same object for the same file, in any process.
  const LiveFile& find(int tid, const Area& area);

 private:
  // A device and an inode are not enough: SysV segments share a device with other shared memory,
  // and are numbered for each IPC namespace; snapshots of a subvolume repeat its numbers.
  using Key = std::tuple<dev_t, ino_t, std::string, std::string>;

  std::string scope_of(int tid, const Area& area);
  LiveFile examine_with_a_bound(const FileQuery& query);
  void hold_if_needed_in_freeze(LiveFile& file, const Area& area);

  std::chrono::nanoseconds patience_;
  bool digest_all_;
  Phase phase_ = Phase::kBeforeFreeze;
  std::set<dev_t> silent_devices_;  // In this capture.
  std::map<Key, LiveFile> files_;
  std::set<Key> checked_;
  std::map<int, std::string> mount_namespaces_;
  std::shared_ptr<Leases> leases_;
  size_t held_ = 0;
  uint64_t digest_bytes_ = 0;  // What is left for this phase.
};

}  // namespace memimg
