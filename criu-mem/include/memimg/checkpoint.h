// Writing and maintaining checkpoints. A checkpoint appears whole or not at all, and a directory
// that is not empty is never overwritten.
#pragma once

#include <functional>

#include <memimg/export.h>
#include <memimg/remote.h>
#include <memimg/snapshot.h>

namespace memimg {

struct StoreOptions {
  std::string parent;  // Pages equal to this checkpoint's are not stored again.
  Compression compression = Compression::kNone;
  bool share_pages = false;         // Store equal pages once, wherever in the chain they are.
  bool with_files = false;          // Store the program and its libraries; children do so too.
  std::vector<std::string> attach;  // Paths of other files to store.
  bool sync = true;                 // Return only once the checkpoint would survive a power cut.
  Progress progress;
  RemoteOptions remote = {};  // For a parent at a URL, of which only the hashes are fetched.
};

struct DumpOptions {
  CaptureOptions capture;
  StoreOptions store;
  bool auto_dedup = false;  // Run dedup() afterwards.
};

// How a live capture learns what was written while it copied.
enum class TrackerKind { kUserfaultfd, kSoftDirty, kHash };

MEMIMG_EXPORT std::string_view name(TrackerKind kind);

struct StoreResult {
  std::string directory;
  std::chrono::nanoseconds frozen{};  // The longest that the target was stopped at a stretch.
  std::chrono::nanoseconds total{};
  uint64_t pages_stored = 0;
  uint64_t pages_in_parent = 0;
  uint64_t pages_zero = 0;
  uint64_t pages_shared = 0;
  uint64_t bytes_written = 0;
  std::optional<TrackerKind> tracker;  // Of a live dump; in a tree, the slowest in use.
  std::vector<std::string> warnings;
  bool partial = false;  // Some thread did not stop.
};

// Checkpoints a running process and leaves it running, whatever happens to the caller.
MEMIMG_EXPORT StoreResult dump(int pid, const std::string& directory,
                               const DumpOptions& options = {});

// Stores any snapshot as a checkpoint; with default options, as one plain level. CRIU's other
// images pass through, so CRIU can restore the result. A frozen target is resumed.
MEMIMG_EXPORT StoreResult import_snapshot(const Snapshot& source, const std::string& directory,
                                          const StoreOptions& options = {});

struct WatchOptions {
  DumpOptions dump;  // Always live. store.parent applies only to an empty store.
  std::chrono::nanoseconds every = std::chrono::seconds(1);
  std::optional<uint64_t> count;
  std::optional<uint64_t> keep;  // Only levels inside the store are ever removed.
  bool on_crash = false;         // Stay attached, and take a last checkpoint at a fatal signal.

  enum class Request { kNone, kCheckpointNow, kStop };
  // Asked every few milliseconds between checkpoints.
  std::function<Request()> poll;
  // `signal` is the fatal one for the checkpoint at a crash, else 0.
  std::function<void(const StoreResult& result, int signal)> on_checkpoint;
  // After the first, a checkpoint that finds the target traced or slow to stop is tried again.
  std::function<void(const Error& why)> on_postponed;

  // A URL to push each checkpoint to, while the watch goes on: as NAME-000001 and so on, and as
  // NAME itself. With no name there, they are 000001 and so on, and "latest". At its end the watch
  // waits for those that are left, and throws if they cannot be pushed.
  std::string push = {};
  std::vector<std::string> recipients = {};  // As in PushOptions. The rest is in dump.store.remote.
  std::function<void(const PushResult& result)> on_pushed = {};
  std::function<void(const Error& why)> on_push_postponed = {};
};

enum class WatchEnd { kCountReached, kStopped, kTargetExited, kTargetCrashed };

// Writes the chain STORE/000001, 000002, ... and the link STORE/latest, continuing what is there.
MEMIMG_EXPORT WatchEnd watch(int pid, const std::string& store, const WatchOptions& options = {});

// Damage that verify() found.
struct Fault {
  size_t level = 0;  // 0 is the newest.
  std::string path;  // Of the level's directory, or of the core.
  std::optional<Range> range;
  std::string message;  // Names the file.
};

struct Verification {
  std::vector<Fault> faults;
  size_t levels = 0;
  uint64_t pages_checked = 0;   // Against their hashes.
  uint64_t pages_unhashed = 0;  // CRIU's, or a core's: readable, but nothing vouches for them.
};

// Checks all metadata and every page of every level. Damage is in the result; other failures throw.
MEMIMG_EXPORT Verification verify(const std::string& source, const Progress& progress = {});
MEMIMG_EXPORT Verification verify(const std::string& source, const Progress& progress,
                                  const RemoteOptions& remote);

struct DedupResult {
  uint64_t pages_released = 0;
  uint64_t bytes_freed = 0;
};

// Gives back the space of the ancestors' pages that `directory` does not need. The ancestors record
// what was taken, and report it as missing from then on.
MEMIMG_EXPORT DedupResult dedup(const std::string& directory);

struct PruneOptions {
  uint64_t keep = 1;
  bool dry_run = false;
  Progress progress;
  RemoteOptions remote = {};
};

struct PruneResult {
  std::vector<std::string> removed;
  std::vector<std::string> rewritten;
  std::vector<std::string> spared;  // Old levels that a checkpoint beside the chain needs.
  uint64_t bytes_freed = 0;         // Counted only in a bucket.
  std::vector<std::string> warnings = {};
};

// Keeps the newest levels of the chain that ends at `directory` exact, and folds away the rest.
// With a URL, it keeps the newest of the checkpoints that list_pushed() gives, with all their
// levels.
MEMIMG_EXPORT PruneResult prune(const std::string& directory, const PruneOptions& options);

}  // namespace memimg
