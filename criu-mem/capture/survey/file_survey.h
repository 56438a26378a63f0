#pragma once

#include <deque>
#include <map>

#include "criu-mem/capture/survey/address_space.h"
#include "criu-mem/capture/survey/file_catalog.h"
#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// What is taken of mapped files. Each includes the one before.
enum class FileChoice {
  kMappedParts,
  kWholePrograms,  // All of a deleted program or library.
  // The bytes of a large file that is changing, which are good only during the freeze.
  kEvenUnstable,
};

// The offsets at which shared objects are known to have pages, which would be slow to ask.
using KnownPages = std::map<const LiveFile*, RangeSet>;

// The files and shared objects of one snapshot: which are stored, and where their bytes come from.
class FileSurvey {
 public:
  FileSurvey(FileCatalog& catalog, const CaptureOptions& options, FileChoice choice,
             SnapshotBuilder& data)
      : catalog_(catalog), options_(options), choice_(choice), data_(data) {}

  // Gives `mapping` its kind, name and file. `area` is one of the space's, and both must last.
  void add_mapping(const AddressSpace& space, const Area& area, Mapping& mapping);
  // Once all mappings are added.
  void add_contents(const KnownPages& known);

  const std::string& first_page(size_t file) const { return uses_[file].file->first_page; }

 private:
  struct FileUse {
    const LiveFile* file;
    ino_t inode;
    bool shared = false;
    bool written = false;  // Through a shared mapping.
    std::vector<std::pair<const AddressSpace*, const Area*>> captured = {};

    RangeSet captured_offsets() const;
  };

  const LiveFile& file_behind(const AddressSpace& space, const Area& area);
  void tell_copies_apart(const AddressSpace& space, std::span<const Area> areas,
                         const LiveFile& file);
  bool must_be_stored(const FileUse& use);
  void choose_files_to_digest();
  void leave_to_file(size_t index);
  void read_directly(File opened, const FileUse& use, const RangeSet& known, FileRecord& record);
  void read_through_targets(size_t index);

  FileCatalog& catalog_;
  const CaptureOptions& options_;
  FileChoice choice_;
  SnapshotBuilder& data_;
  uint64_t room_for_restless_ = kSmallFileBytes;
  std::map<int, int64_t> earliest_mapping_ns_;         // By pid.
  std::map<const Area*, const LiveFile*> on_overlay_;  // What each such area maps.
  std::deque<LiveFile> lower_files_;                   // Those that no path leads to any more.
  std::map<const LiveFile*, size_t> indexes_;
  std::vector<FileUse> uses_;  // By the index of the file.
};

}  // namespace memimg
