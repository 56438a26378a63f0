#pragma once

#include <set>

#include "images/store/archive_index.h"
#include "images/store/store.h"

namespace memimg {

// The store in an archive, which can only be read. A place is the archive's name, followed by a
// directory in it. A plain tar is read where it lies; anything else, or a pipe, is first copied.
class ArchiveStore final : public Store {
 public:
  enum class Use {
    kRead,
    kSkim,  // Few pages will be read, so none is copied.
  };

  // Reads the rest of the archive.
  ArchiveStore(ArchiveReader& reader, const std::string& scratch_directory, Use use = Use::kRead);

  // The place of the archive's top directory.
  const std::string& root() const { return root_; }
  // Those that have blobs.
  const std::set<std::string>& places() const { return places_; }
  // By their names in the archive.
  const std::map<std::string, std::shared_ptr<const Blob>>& files() const { return index_.files; }

  // Follows links, none of which leads out of the archive.
  std::string locate(const std::string& place) const override;
  std::string label(const std::string& place) const override;
  Status status(const std::string& place) const override;
  std::vector<std::string> list(const std::string& place) const override;
  std::shared_ptr<const Blob> open(const std::string& place, const std::string& name,
                                   Reach reach) const override;
  std::vector<FolderEntry> entries(const std::string& place, const Wanted& wanted) const override;
  std::optional<Parent> parent(const std::string& place) const override;
  uint64_t used_bytes(const std::string& place) const override;

 private:
  // The target of a symbolic link or a link file.
  std::optional<std::string> link_at(const std::string& name) const;
  // What the names of a place's members begin with.
  std::string prefix_of(const std::string& place) const;

  std::string root_;
  ArchiveIndex index_;
  std::set<std::string> places_;
};

}  // namespace memimg
