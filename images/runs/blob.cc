#include "images/runs/blob.h"

#include <array>

namespace memimg {
namespace {

void read_scattered(const File& file, std::span<const Transfer> transfers) {
  if (transfers.size() == 1) return file.read_at(transfers[0].offset, transfers[0].out);
  // Reading through a little that nobody wants costs less than another system call.
  std::array<std::byte, 8 * kKiB> unwanted;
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

}  // namespace memimg
