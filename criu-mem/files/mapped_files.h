// The one search for the files that a stored process had mapped, and the one judge of whether what
// it finds is the file.
#pragma once

#include "criu-mem/files/container_files.h"
#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// Where to look, in order, for a file that the snapshot does not hold itself.
struct FileSearch {
  std::optional<Bundle> bundle;  // The container's own files.
  std::string sysroot;           // If it is empty, this machine.
  std::string scratch_directory;
};

// Gives runs to every ordinary file that has none. One that is absent or different becomes missing
// memory and a warning; one that is used with no proof is marked.
void find_mapped_files(SnapshotBuilder& snapshot, const FileSearch& search);

}  // namespace memimg
