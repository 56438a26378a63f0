// The one search for the files that a stored process had mapped.
#pragma once

#include "criu-mem/files/bundle.h"
#include "criu-mem/files/container_files.h"
#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// Where to look for a file that the snapshot does not hold itself. The order is: what was saved
// with it, the sysroots, the container's image, this machine, and debuginfod.
struct FileSearch {
  std::optional<Bundle> bundle;  // Unless the snapshot has the engine's files itself.
  std::string sysroot;           // If there is one, the first of `sysroots`.
  std::string scratch_directory;
  std::vector<Sysroot> sysroots = {};
  std::string image = {};  // If it is empty, the one that the engine names.
  CriuImages criu_images = {};
  Progress progress = {};
  RemoteOptions remote = {};
};

// Gives runs to every ordinary file that has none. One that is absent or different becomes missing
// memory and a warning; one that is used with no proof is marked. Returns the container that the
// engine's files describe, if any.
std::optional<Container> find_mapped_files(SnapshotBuilder& snapshot, const FileSearch& search);

}  // namespace memimg
