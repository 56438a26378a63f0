// From what the user typed to a snapshot.
#pragma once

#include "criu-mem/archive/unpack.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Exactly one of pid, directory and unpacked.core is set.
struct Source {
  std::optional<int> pid;
  std::string directory;
  Unpacked unpacked;
};

Source locate_source(const std::string& source, const OpenOptions& options);
std::shared_ptr<SnapshotData> open_source(const Source& source, const OpenOptions& options);

}  // namespace memimg
