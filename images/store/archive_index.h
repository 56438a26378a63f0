#pragma once

#include <map>
#include <set>

#include "images/store/archive_reader.h"

namespace memimg {

// The members of an archive, by their safe names. Of two with one name, the later counts.
struct ArchiveIndex {
  // Whether a member is wanted, and what becomes of it if it cannot be read where it lies.
  enum class Need {
    kNow,    // It is unpacked.
    kMaybe,  // It is unpacked at its first use, if the archive can be read again.
    // If the archive can be read again, only its end is kept, in memory, while there is room for
    // that. A read of the rest goes through the archive once more, and stores nothing.
    kLittle,
    kNever,
  };
  using Needs = std::function<Need(const std::string& name, const ArchiveReader::Member& member)>;

  std::map<std::string, std::shared_ptr<const Blob>> files;
  std::map<std::string, std::string> symbolic_links;
  // The header of each, in their order. A name may come twice.
  std::vector<std::pair<std::string, ArchiveReader::Member>> headers;
  // Members that were passed over, and that a wanted hard link has the bytes of.
  std::set<std::string> linked_to;
};

// Reads the rest of the archive. The files of a plain tar stay where they are; others are copied to
// memory or to nameless files in `scratch_directory`, so that no name in an archive decides where
// anything goes.
ArchiveIndex index_archive(ArchiveReader& reader, const ArchiveIndex::Needs& needs,
                           const std::string& scratch_directory);

}  // namespace memimg
