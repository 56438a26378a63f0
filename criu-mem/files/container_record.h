// What Podman, CRI-O and containerd say of a container, in config.dump and spec.dump.
#pragma once

#include <memimg/snapshot.h>

#include "images/runs/folder_entry.h"

namespace memimg {

// Null if there is no file of that name.
using OpenByName = std::function<std::shared_ptr<const Blob>(const std::string& name)>;

// Its paths are absolute and normal, with "" for the root.
struct ContainerRecord : Container {
  struct Mount {
    std::string destination;  // As it was asked for, so it may go through links.
    std::string source = {};  // On the host, if it is bound from there.
    std::string member = {};  // The tar in the archive that would have its files.
    std::string folder = {};  // The part of that tar which was mounted.
  };

  std::vector<Mount> mounts;
  std::string root;     // On the host, if it ran from a directory instead of an image.
  std::string storage;  // On the host: where its engine kept it, and so its image.
  std::string runtime;  // Such as "runc".
};

// Opens those that are files.
OpenByName opener_of(std::vector<FolderEntry> members);

// Nothing unless `member` has one of the two files. One that makes no sense adds to `warnings`.
std::optional<ContainerRecord> read_container_record(const OpenByName& member,
                                                     std::vector<std::string>& warnings);

}  // namespace memimg
