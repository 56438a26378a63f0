// A container's own files, as they are saved with its checkpoint: those that differ from the
// image's, and those in its tmpfs mounts, /dev/shm and named volumes.
#pragma once

#include <map>
#include <set>

#include "criu-mem/files/container_record.h"
#include "criu-mem/files/mount_table.h"

namespace memimg {

// The images of a checkpoint's newest level, which have its mounts and each tmpfs.
struct CriuImages {
  std::vector<std::string> names;  // Sorted.
  OpenByName open;                 // For one of those.
};

// It reads each tar once, when a file is first looked for there.
class ContainerFiles {
 public:
  // What a path in the container leads to.
  struct Place {
    bool is_in_root = true;  // As opposed to a mount.
    // If the files there were the host's: where, and the rest of the path.
    std::string host_root = {};
    std::string below_host_root = {};
    // The tar that would have the file, which is one of CRIU's images or else a member, and its
    // name there.
    std::string tar = {};
    std::string name = {};
  };

  // Only the `wanted` paths can be found. Compressed ones are unpacked to `scratch_directory`.
  // `member` opens the files of the engine's archive. `container` must outlive it.
  ContainerFiles(OpenByName member, CriuImages images, const ContainerRecord& container,
                 std::set<std::string> wanted, std::string scratch_directory);

  Place place_of(const std::string& path) const;
  // Null if it was not saved. Throws if what would have it is damaged.
  std::shared_ptr<const Blob> find(const std::string& path);
  // Whether the container has removed its image's file of that name.
  bool was_deleted(const std::string& path);

 private:
  using Blobs = std::map<std::string, std::shared_ptr<const Blob>>;

  Place place_in(const MountTable* table, const std::string& path) const;
  const ContainerRecord::Mount* record_of(const MountTable::Mount& mount) const;
  const Blobs& files_in(const std::string& tar);

  OpenByName member_;
  CriuImages images_;
  const ContainerRecord& container_;
  std::set<std::string> wanted_;
  std::string scratch_directory_;
  std::vector<MountTable> tables_;
  std::optional<std::vector<std::string>> deleted_;
  std::map<std::string, Blobs> read_;  // By the tar.
  std::map<std::string, Error> unreadable_;
};

}  // namespace memimg
