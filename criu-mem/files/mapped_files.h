// Finding the files that a stored process had mapped, and making sure that they are the same.
#pragma once

#include <map>

#include "criu-mem/model/file_evidence.h"

namespace memimg {

struct FileSearch {
  std::string sysroot;
  // By the process's path: copies that came with the source, which are tried first.
  std::map<std::string, std::string> supplied;
};

// Fills in the contents of every ordinary file that has none. One that is absent or different
// becomes missing memory and a warning; one that is used with no proof gets a warning too.
void find_mapped_files(SnapshotData& data, const FileSearch& search);

// These two give data.files[index] its contents.
void use_file_on_disk(SnapshotData& data, size_t index,
                      const std::shared_ptr<const FileOnDisk>& file);
void do_without_unstable_file(SnapshotData& data, size_t index);

// The kind of object that the kernel shows under this name, once " (deleted)" is taken off.
MappingKind kind_of_unlinked(std::string_view path);
inline constexpr std::string_view kDeletedSuffix = " (deleted)";

// Every offset that an object of this size has, when it is mapped. No size means no bound.
Range mappable_range(std::optional<uint64_t> size, uint64_t page_size);

}  // namespace memimg
