// The simplest backings.
#pragma once

#include "images/runs/blob.h"

namespace memimg {

// Bytes that someone else keeps.
class BytesBacking final : public Backing {
 public:
  explicit BytesBacking(Bytes bytes) : bytes_(bytes) {}

  void read(std::span<const Transfer> transfers) const override {
    for (const auto& [offset, out] : transfers)
      std::memcpy(out.data(), &bytes_[offset], out.size());
  }

 private:
  Bytes bytes_;
};

class StringBacking final : public Backing {
 public:
  explicit StringBacking(std::string bytes) : bytes_(std::move(bytes)) {}

  void read(std::span<const Transfer> transfers) const override {
    BytesBacking(bytes_of(bytes_)).read(transfers);
  }

 private:
  std::string bytes_;
};

// Reads the first `size` bytes of a File or a Blob. As in a mapping, the rest is zeros.
void read_as_mapped(const auto& file, uint64_t size, std::span<const Transfer> transfers) {
  for (const auto& [offset, out] : transfers) {
    const size_t real = std::min<uint64_t>(out.size(), size - std::min(size, offset));
    if (real > 0) file.read_at(offset, out.first(real));
    std::memset(out.data() + real, 0, out.size() - real);
  }
}

// A blob as a mapping of it would show it.
class MappedBlob final : public Backing {
 public:
  explicit MappedBlob(std::shared_ptr<const Blob> blob) : blob_(std::move(blob)) {}

  void read(std::span<const Transfer> transfers) const override {
    read_as_mapped(*blob_, blob_->size(), transfers);
  }

 private:
  std::shared_ptr<const Blob> blob_;
};

}  // namespace memimg
