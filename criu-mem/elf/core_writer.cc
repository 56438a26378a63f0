#include <unistd.h>

#include <memimg/core.h>

#include "criu-mem/elf/core_layout.h"
#include "images/format/level.h"
#include "images/runs/codec.h"
#include "images/store/directory_store.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// A file that has no name until it is complete, so that not even SIGKILL leaves half of one.
class PendingFile {
 public:
  explicit PendingFile(std::string path)
      : path_(std::move(path)),
        partial_(fmt::format("{}/.memimg-{}", directory_of(path_), to_hex(random_bytes(8)))) {
    File file = File::try_open(directory_of(path_), O_TMPFILE | O_WRONLY);
    nameless_ = file.is_open();
    if (!nameless_) file = File::try_open(partial_, O_WRONLY | O_CREAT | O_EXCL);
    if (!file.is_open()) fail_errno("cannot create {}", path_);
    file_ = File::duplicate(file.descriptor(), path_);
  }
  PendingFile(const PendingFile&) = delete;
  PendingFile& operator=(const PendingFile&) = delete;
  ~PendingFile() { unlink(partial_.c_str()); }

  const File& file() const { return file_; }

  void publish() const {
    // Otherwise a power cut could leave neither the old file nor the new.
    if (status_of(path_) && fsync(file_.descriptor()) != 0 && errno != EINVAL)
      fail_errno("cannot sync {}", path_);
    const std::string self = fmt::format("/proc/self/fd/{}", file_.descriptor());
    if ((nameless_ &&
         linkat(AT_FDCWD, self.c_str(), AT_FDCWD, partial_.c_str(), AT_SYMLINK_FOLLOW) != 0) ||
        rename(partial_.c_str(), path_.c_str()) != 0) {
      fail_errno("cannot create {}", path_);
    }
  }

 private:
  std::string path_;
  std::string partial_;
  bool nameless_;
  File file_;
};

void write_sparse(const CoreLayout& layout, const File& out, const Progress& progress) {
  const RangeSet data = layout.file.ranges() - layout.file.ranges(ExtentKind::kZero);
  Meter meter(progress, data.bytes());
  out.truncate(layout.result.size);
  const auto write_batch = [&](const Batch& batch) {
    layout.file.read(batch);
    batch.for_each_range(
        [&](Range range, Bytes bytes) { out.write_sparsely_at(range.start.value(), bytes); });
    meter.add(batch.buffer.size());
  };
  // A batch costs a read from each level that it touches, so a deep chain is better taken in large
  // ones.
  const bool scattered = layout.file.size() > data.bytes() / (32 * kKiB);
  for_each_batch(data, write_batch, scattered ? 4 * kBatchBytes : kBatchBytes);
}

void write_stream(const CoreLayout& layout, const File& out, const CoreOptions& options) {
  const bool plain = options.compression == Compression::kNone;
  // Each batch is a frame of its own, so that all cores can compress.
  const uint64_t batch_bytes = plain ? kBatchBytes : kMiB;
  const std::string zero_frame =
      plain ? "" : compress_frame(options.compression, bytes_of(std::string(batch_bytes, '\0')));
  Meter meter(options.progress, layout.result.size);
  // In slices, because a list of the batches of a sparse terabyte would be large.
  constexpr uint64_t kSliceBytes = 16 * kGiB;
  for (uint64_t start = 0; start < layout.result.size; start += kSliceBytes) {
    Turnstile in_order;
    const auto write_batch = [&](const Batch& batch) {
      Turnstile::Ticket ticket(in_order, batch.index);
      const auto runs = layout.file.in(batch.ranges[0]);
      std::string frame;
      if (!plain && batch.buffer.size() == batch_bytes && runs.size() == 1 &&
          runs[0].kind == ExtentKind::kZero) {
        frame = zero_frame;
      } else {
        layout.file.read(batch);
        if (!plain) frame = compress_frame(options.compression, batch.buffer);
      }
      ticket.pass([&] { out.write(plain ? Bytes(batch.buffer) : bytes_of(frame)); });
      meter.add(batch.buffer.size());
    };
    for_each_batch(
        RangeSet(Range::of(Address(start), std::min(kSliceBytes, layout.result.size - start))),
        write_batch, batch_bytes);
  }
}

}  // namespace

CoreResult write_core(const Snapshot& snapshot, const std::string& path,
                      const CoreOptions& options) {
  const Pulse::Scope at_work(snapshot.internal()->pulse.get());
  if (const auto status = status_of(path); status && !S_ISREG(status->st_mode)) {
    return write_core(snapshot, File::open(path, O_WRONLY).descriptor(), options);
  }
  const std::string destination = canonical_path(path);
  if (destination.ends_with(".img") &&
      Level::looks_like_one(DirectoryStore(), directory_of(destination))) {
    fail(ErrorCode::kInvalidArgument, "{} names an image of a checkpoint; write the core elsewhere",
         path);
  }
  CoreLayout layout = lay_out_core(*snapshot.internal(), options);
  const PendingFile pending(destination);
  // Our checkpoints leave zero pages out, so what they store is worth allocating ahead.
  if (snapshot.kind() == SourceKind::kCheckpoint && options.compression == Compression::kNone) {
    for (const Range& range : layout.file.ranges(ExtentKind::kStored))
      pending.file().reserve(range.start.value(), range.size());
  }
  try {
    options.compression == Compression::kNone
        ? write_sparse(layout, pending.file(), options.progress)
        : write_stream(layout, pending.file(), options);
  } catch (...) {
    if (options.resume) snapshot.resume();
    throw;
  }
  if (options.resume) snapshot.resume();
  layout.result.size = pending.file().size();
  pending.publish();
  return std::move(layout.result);
}

CoreResult write_core(const Snapshot& snapshot, int descriptor, const CoreOptions& options) {
  const Pulse::Scope at_work(snapshot.internal()->pulse.get());
  CoreLayout layout = lay_out_core(*snapshot.internal(), options);
  write_stream(layout, File::duplicate(descriptor, "the output"), options);
  if (options.resume) snapshot.resume();
  return std::move(layout.result);
}

}  // namespace memimg
