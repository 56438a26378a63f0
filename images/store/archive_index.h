#pragma once

#include <map>

#include "images/store/archive_reader.h"

namespace memimg {

// The members of a tar file, by their safe names. Of two with one name, the later counts.
struct ArchiveIndex {
  // When to unpack a member that cannot be read where it lies. From a pipe, that is now or never.
  enum class Need { kNow, kMaybe, kUnlikely };
  using Needs = std::function<Need(const std::string& name, const ArchiveReader::Member& member)>;

  std::map<std::string, std::shared_ptr<const Blob>> files;
  std::map<std::string, std::string> symbolic_links;
};

// Reads the rest of the archive. The files of a plain tar stay where they are; others are copied to
// nameless files in `scratch_directory`, so that no name in an archive decides where anything goes.
ArchiveIndex index_archive(ArchiveReader& reader, const ArchiveIndex::Needs& needs,
                           const std::string& scratch_directory);

}  // namespace memimg
