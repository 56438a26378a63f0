#pragma once

#include <chrono>
#include <cstddef>
#include <memory>
#include <span>

#include <memimg/compression.h>
#include <memimg/error.h>
#include <memimg/export.h>
#include <memimg/extent.h>
#include <memimg/process.h>
#include <memimg/progress.h>
#include <memimg/remote_options.h>

namespace memimg {

class OpenSnapshot;

struct CaptureOptions {
  bool tree = false;  // The process's descendants too.
  bool all = false;   // MADV_DONTDUMP ranges too.
  bool live = false;  // Copy while the target runs, and freeze it only for the last changes.
  // How long a freeze waits for anything: a thread that does not stop, or a read or write that
  // does not return. The target is then let go, and the capture throws kBusy.
  std::chrono::milliseconds timeout{2000};
  // Go on without a thread that does not stop. It is in Process::unstopped, with a warning.
  bool partial = false;
};

// A directory that has mapped files. Links and ".." cannot leave it.
struct Sysroot {
  std::string directory;
  // Where the process saw it, as for a bind mount. Empty for its root, and this machine's own files
  // are then not used.
  std::string mount_point = {};
};

struct OpenOptions {
  std::string sysroot;   // Where mapped files are; by default, where they were.
  bool salvage = false;  // Check every page first, and report damage as missing memory.

  // The rest is for a running process.
  CaptureOptions capture;
  // Copy its memory to a temporary file and let it go at once. Otherwise, unless capture.live, it
  // stays frozen until Snapshot::resume or the end of the snapshot.
  bool copy = false;
  std::optional<Range> copy_only;  // As `copy`, for just these addresses.
  std::string
      scratch_directory;  // For copies and unpacked archives; by default $TMPDIR or /var/tmp.

  Progress progress;

  // For a source that is stored.
  std::vector<Sysroot> sysroots;  // After `sysroot`, in order; but those for inner folders first.
  // The container's image: an OCI layout, an OCI or Docker archive, a name in Podman's storage, or
  // a URL. By default, the one that the checkpoint names, if that storage has it or remote.fetch.
  std::string image;
  // Little or no memory will be read, so the pages of a compressed archive are not unpacked, unless
  // it comes from a pipe. A read may then have to go through the archive again.
  bool skim = false;
  RemoteOptions remote = {};
};

enum class SourceKind { kProcess, kCheckpoint, kCriuDump, kCriuPreDump, kCore };

MEMIMG_EXPORT std::string_view name(SourceKind kind);

// One checkpoint of a chain. The optional facts are those that CRIU does not record.
struct ChainLevel {
  std::string directory;  // Of an archive's level, the path inside the archive.
  bool ours = false;
  std::chrono::system_clock::time_point time;
  std::optional<std::chrono::nanoseconds> frozen;
  uint64_t pages_stored = 0;
  uint64_t disk_bytes = 0;
  Compression compression = Compression::kNone;
  std::string source;  // The name under which Snapshot::open takes this level.
};

// A file that a user had stored with a checkpoint.
struct Attachment {
  std::string name;
  uint64_t size = 0;
};

// A fact about the machine at the time of capture, such as "kernel".
struct SystemFact {
  std::string name;
  std::string value;
};

// The container that a checkpoint is of. What its engine did not record is empty.
struct Container {
  std::string engine;  // "Podman", "CRI-O" or "containerd".
  std::string name;
  std::string id;
  std::string pod;
  std::string pod_namespace;  // In Kubernetes.
  std::string image;
  std::string image_id;  // Or the digest of its manifest; in hexadecimal.
};

// An address space, or the bytes of an attachment. It keeps its snapshot's files open. Thread-safe.
class MEMIMG_EXPORT Memory {
 public:
  // Sorted. They cover exactly the mapped parts of `range`.
  std::vector<Extent> extents(Range range = Range::everything()) const;

  // Throws kMissingMemory if any byte is missing, and kCorrupt if one fails its check.
  void read(Address address, std::span<std::byte> out) const;

  // Fills a fresh, zeroed mapping of the caller's, on all cores. It touches only the pages that
  // have data, and returns the ranges that are missing or unmapped instead of throwing for them.
  [[nodiscard]] std::vector<Range> fill(Address address, std::span<std::byte> mapping) const;

 private:
  friend class Snapshot;
  struct View;
  explicit Memory(std::shared_ptr<const View> view) : view_(std::move(view)) {}

  std::shared_ptr<const View> view_;
};

// Processes as they were at one instant. Read-only, cheap to copy, and thread-safe. References that
// it returns last as long as any copy. While it is open, prune and dedup leave its chain alone.
class MEMIMG_EXPORT Snapshot {
 public:
  // `source` is a checkpoint directory (ours or CRIU's), an ELF core, an archive or a saved
  // container image that holds one, a URL, "-" for standard input, or a running process: "PID" if
  // no file has that name, or "/proc/PID". "ARCHIVE/NAME" is one of several sources in an archive.
  static Snapshot open(const std::string& source, const OpenOptions& options = {});

  SourceKind kind() const;
  uint64_t page_size() const;

  // Parents before children; the first is the root.
  const std::vector<Process>& processes() const;
  // By Process::pid or host_pid. 0 is the root.
  const Process& process(int pid = 0) const;
  Memory memory(int pid = 0) const;
  const std::vector<MappedFile>& files() const;

  // Newest first; empty unless the source is a checkpoint.
  std::vector<ChainLevel> chain() const;
  const std::vector<SystemFact>& system() const;
  // If the source is an engine's archive, packed or not, or was imported from one.
  const std::optional<Container>& container() const;
  std::vector<Attachment> attachments() const;
  // Its bytes start at Address(0).
  Memory attachment(const std::string& name) const;
  // What a user should know, such as mapped files that are absent, different, or used with no proof
  // that they are the same.
  const std::vector<std::string>& warnings() const;
  // The same, without what is said of files that `range` has nothing from.
  std::vector<std::string> warnings(int pid, Range range) const;

  // Lets a frozen target run. Reading its memory fails from then on. Otherwise does nothing.
  void resume() const;
  // Lets prune go ahead, by keeping the chain's pages open instead. Its memory and cores stay
  // right; chain() and whatever else reads other images may fail from then on. It does nothing if
  // CRIU took a level, or if there are too few descriptors. Call it before a fork, too: it waits
  // for the threads that fetch from a URL.
  void detach() const;

 private:
  friend class OpenSnapshot;
  explicit Snapshot(std::shared_ptr<const OpenSnapshot> open) : open_(std::move(open)) {}

  std::shared_ptr<const OpenSnapshot> open_;
};

}  // namespace memimg
