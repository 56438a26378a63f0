#pragma once

#include <map>
#include <set>

#include "images/store/archive_reader.h"

namespace memimg {

// The members of a tar file, by their safe names. Of two with one name, the later counts.
struct ArchiveIndex {
  // Whether a member is wanted. One that cannot be read where it lies is unpacked now or, if it may
  // be wanted and the archive can be read again, at its first use.
  enum class Need { kNow, kMaybe, kNever };
  using Needs = std::function<Need(const std::string& name, const ArchiveReader::Member& member)>;

  std::map<std::string, std::shared_ptr<const Blob>> files;
  std::map<std::string, std::string> symbolic_links;
  // The header of each, in their order. A name may come twice.
  std::vector<std::pair<std::string, ArchiveReader::Member>> headers;
  // Members that were passed over, and that a wanted hard link has the bytes of.
  std::set<std::string> linked_to;
};

// Reads the rest of the archive. The files of a plain tar stay where they are; others are copied to
// nameless files in `scratch_directory`, so that no name in an archive decides where anything goes.
ArchiveIndex index_archive(ArchiveReader& reader, const ArchiveIndex::Needs& needs,
                           const std::string& scratch_directory);

}  // namespace memimg
