// The snapshot: processes as they were at one instant. Every source makes one, with a
// SnapshotBuilder, and every sink needs nothing else.
#pragma once

#include <functional>

#include "criu-mem/model/records.h"
#include "images/runs/folder_entry.h"
#include "images/runs/layout.h"

namespace memimg {

// How much of its processes' memory a snapshot speaks for.
enum class Coverage {
  kWhole,
  kSelection,  // Someone has chosen already, as for a core. It is exported as it is, with no
               // filter.
  kPagesOnly,  // Nothing is known of what its pages were mapped over, as in a pre-dump.
};

// The CRIU images that describe exactly a snapshot's processes. They say more than the records do,
// and CRIU restores from them, so a checkpoint of the snapshot passes them on. Thread-safe.
class OriginalImages {
 public:
  OriginalImages() = default;
  OriginalImages(const OriginalImages&) = delete;
  OriginalImages& operator=(const OriginalImages&) = delete;
  virtual ~OriginalImages() = default;

  // All but pages, pagemaps and memimg's own.
  virtual DirectoryLayout lay_out() const = 0;
  // The page sets that go with them. Some may be of objects that no process maps.
  virtual std::vector<std::string> page_sets() const = 0;
  virtual const RunMap& pages_of(const std::string& page_set) const = 0;
  // How long the target was frozen for them, if that is known.
  virtual std::optional<std::chrono::nanoseconds> frozen() const = 0;
  // Whether CRIU wrote them. memimg's own describe too little to restore from.
  virtual bool is_from_criu() const = 0;
  // Whether programs and libraries were stored with them.
  virtual bool has_files() const = 0;
};

// Lists what a container's engine saved beside the images: the members of its archive. That can
// mean unpacking them, so it waits until they are wanted.
using ListMembers = std::function<std::vector<FolderEntry>()>;

// What a snapshot is made of.
struct SnapshotParts {
  uint64_t page_size = 0;
  int64_t time_ns = 0;
  Coverage coverage = Coverage::kWhole;
  std::vector<ProcessRecord> processes;  // Parents before children.
  std::vector<FileRecord> files;
  std::vector<AttachmentRecord> attachments;
  std::vector<SystemFact> system;
  std::vector<std::string> warnings;  // Besides those that follow from the records.
  std::optional<PageHasher> hasher;   // If its stored pages have hashes, what made them.
  std::shared_ptr<const OriginalImages> originals;  // If there are any.
  ListMembers members;                              // If it is a container's.
  std::vector<std::shared_ptr<const void>> owners;  // Of whatever the runs point into.

  // The bytes that processes and files store.
  uint64_t stored_bytes() const;
};

// A snapshot. It is complete when it is made, and never changes, so it is thread-safe.
class SnapshotData {
 public:
  uint64_t page_size() const { return parts_.page_size; }
  int64_t time_ns() const { return parts_.time_ns; }
  Coverage coverage() const { return parts_.coverage; }
  bool is_selection() const { return coverage() == Coverage::kSelection; }

  const std::vector<ProcessRecord>& processes() const { return parts_.processes; }
  // By Process::pid or host_pid. 0 is the root. Throws kNotFound.
  const ProcessRecord& process(int pid) const;
  const std::vector<FileRecord>& files() const { return parts_.files; }
  // The mapping must have one.
  const FileRecord& file_of(const Mapping& mapping) const {
    return parts_.files[mapping.file.value()];
  }
  const std::vector<AttachmentRecord>& attachments() const { return parts_.attachments; }
  const std::vector<SystemFact>& system() const { return parts_.system; }
  const std::optional<PageHasher>& hasher() const { return parts_.hasher; }
  const OriginalImages* originals() const { return parts_.originals.get(); }
  const ListMembers& members() const { return parts_.members; }
  uint64_t stored_bytes() const { return parts_.stored_bytes(); }

  // Whether some thread did not stop.
  bool is_partial() const;
  // What a user should know. The second leaves out files that `range` has nothing from.
  std::vector<std::string> warnings() const;
  std::vector<std::string> warnings(const ProcessRecord& process, Range range) const;

 private:
  friend class SnapshotBuilder;
  explicit SnapshotData(SnapshotParts parts) : parts_(std::move(parts)) {}

  std::vector<std::string> warnings_about(const std::function<bool(size_t file)>& is_wanted) const;

  const SnapshotParts parts_;
};

}  // namespace memimg
