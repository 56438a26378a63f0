// The simplest backings.
#pragma once

#include "images/runs/run_map.h"
#include "images/util/file.h"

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

// Reads the first `size` bytes of a file. As in a mapping, the rest of the last page is zeros.
inline void read_as_mapped(const File& file, uint64_t size, std::span<const Transfer> transfers) {
  for (const auto& [offset, out] : transfers) {
    const size_t real = std::min<uint64_t>(out.size(), size - std::min(size, offset));
    file.read_at(offset, out.first(real));
    std::memset(out.data() + real, 0, out.size() - real);
  }
}

// An open file, as a mapping of it would show it.
class FileBacking final : public Backing {
 public:
  explicit FileBacking(File file) : file_(std::move(file)), size_(file_.size()) {}

  void read(std::span<const Transfer> transfers) const override {
    read_as_mapped(file_, size_, transfers);
  }

 private:
  File file_;
  uint64_t size_;
};

}  // namespace memimg
