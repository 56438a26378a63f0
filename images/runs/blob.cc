#include "images/runs/blob.h"

#include <sys/file.h>
#include <unistd.h>

#include <array>

#include "images/util/buffer.h"
#include "images/util/text.h"

namespace memimg {
namespace {

void read_scattered(const File& file, std::span<const Transfer> transfers) {
  if (transfers.size() == 1) return file.read_at(transfers[0].offset, transfers[0].out);
  // Reading through a little that nobody wants costs less than another system call.
  std::array<std::byte, 32 * kKiB> unwanted;
  std::vector<iovec> pieces;
  uint64_t start = 0;
  uint64_t end = 0;
  for (const auto& [offset, out] : transfers) {
    if (pieces.empty() || offset < end || offset - end > unwanted.size()) {
      if (!pieces.empty()) file.read_at(start, pieces);
      pieces.clear();
      start = offset;
    } else if (offset > end) {
      pieces.push_back({unwanted.data(), static_cast<size_t>(offset - end)});
    }
    pieces.push_back({out.data(), out.size()});
    end = offset + out.size();
  }
  if (!pieces.empty()) file.read_at(start, pieces);
}

// How much can be written before the kernel starts on the disk, soon after which writers wait.
uint64_t dirty_allowance() {
  const File file = File::try_open("/proc/vmstat");
  const std::string text = file.is_open() ? file.read_to_end() : "";
  for (std::string_view lines = text; !lines.empty();) {
    std::string_view line = take_until(lines, '\n');
    if (take_word(line) == "nr_dirty_background_threshold")
      return parse_number(take_word(line)).value_or(0) * getpagesize();
  }
  return UINT64_MAX;
}

class FileBlob final : public Blob {
 public:
  // With a null `held`, the file is opened when it is read.
  FileBlob(const std::string& path, const struct stat& status, std::shared_ptr<const File> held)
      : Blob(path, status.st_size, memimg::modified_ns(status)),
        lazy_(path, status),
        held_(std::move(held)),
        identity_(checksum(
            bytes_of(fmt::format("{} {} {}", status.st_dev, status.st_ino, modified_ns())))) {}

  void read(std::span<const Transfer> transfers) const override {
    read_scattered(*open(), transfers);
  }
  Hash identity() const override { return identity_; }

  bool pin() const override {
    return flock((held_ ? held_ : lazy_.keep_open())->descriptor(), LOCK_SH | LOCK_NB) == 0;
  }

  RangeSet holes() const override {
    const std::shared_ptr<const File> file = open();
    if (allocated_bytes(file->status()) >= size()) return {};
    const Range all = Range::of(Address(0), size());
    return RangeSet(all) - file->data_ranges(all);
  }

 private:
  std::shared_ptr<const File> open() const { return held_ ? held_ : lazy_.open(); }

  LazyFile lazy_;
  std::shared_ptr<const File> held_;
  Hash identity_;
};

}  // namespace

void Blob::read_at(uint64_t offset, MutableBytes out) const {
  read(std::array{Transfer{offset, out}});
}

std::string Blob::read_string_at(uint64_t offset, size_t size) const {
  std::string bytes(size, '\0');
  read_at(offset, writable_bytes_of(bytes));
  return bytes;
}

std::shared_ptr<const Blob> blob_at(const std::string& path, const struct stat& status) {
  return std::make_shared<FileBlob>(path, status, nullptr);
}

std::shared_ptr<const Blob> blob_of(File file) {
  const auto held = std::make_shared<const File>(std::move(file));
  return std::make_shared<FileBlob>(held->path(), held->status(), held);
}

void WritableFile::read(std::span<const Transfer> transfers) const {
  read_scattered(file_, transfers);
}

void WritableFile::write(uint64_t offset, Bytes data) {
  if (offset < first_cached_ &&
      (offset | data.size() | reinterpret_cast<uintptr_t>(data.data())) % getpagesize() == 0)
    return write_piece(uncached_, offset, data);
  // A larger write takes a larger block of free memory. Hypervisors take those back while they lie
  // unused, and the first touch of one is then several times slower than the copy.
  constexpr uint64_t kPieceBytes = 64 * kKiB;
  while (!data.empty()) {
    const Bytes piece =
        data.first(std::min<uint64_t>(data.size(), kPieceBytes - offset % kPieceBytes));
    write_piece(file_, offset, piece);
    offset += piece.size();
    data = data.subspan(piece.size());
  }
}

// What the cache cannot hold must wait for the disk anyway. So the disk gets it from the first
// moment, with no memory to find for it, and the cache takes the end at full speed.
void WritableFile::reserve_to_stream(uint64_t size) {
  constexpr uint64_t kSmall = 64 * kMiB;
  if (!file_.reserve(0, size) || size < kSmall) return;
  const uint64_t allowance = dirty_allowance();
  if (size / 2 > allowance) bypass_cache_below(size - allowance);
}

void WritableFile::bypass_cache_below(uint64_t offset) {
  const File again =
      File::try_open(fmt::format("/proc/self/fd/{}", file_.descriptor()), O_RDWR | O_DIRECT);
  // A disk whose blocks are larger than a page refuses this.
  const Buffer page(getpagesize());
  if (pread(again.descriptor(), page.bytes().data(), page.bytes().size(), 0) < 0) return;
  uncached_ = File::duplicate(again.descriptor(), file_.path());
  first_cached_ = offset;
}

}  // namespace memimg
