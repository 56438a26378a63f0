// Files as the rest of the library sees them: bytes by range, wherever they are kept.
#pragma once

#include <memory>

#include "images/runs/run_map.h"
#include "images/util/lazy_file.h"

namespace memimg {

// A file that does not change. A read past its end throws kCorrupt. Thread-safe.
class Blob : public Backing {
 public:
  // What to call it in a message.
  const std::string& name() const { return name_; }
  uint64_t size() const { return size_; }
  int64_t modified_ns() const { return modified_ns_; }
  // The offsets that read as zeros because no data is kept for them.
  virtual RangeSet holes() const { return {}; }
  // From now on it outlasts its removal, and nobody punches holes in it. False if that cannot be.
  virtual bool pin() const { return false; }
  // False if going back in it can mean unpacking all that comes before.
  virtual bool is_seekable() const { return true; }
  // If it was unpacked into a temporary file that holds nothing else, that file.
  virtual std::shared_ptr<const File> own_file() const { return nullptr; }

  void read_at(uint64_t offset, MutableBytes out) const;
  std::string read_string_at(uint64_t offset, size_t size) const;

 protected:
  Blob(std::string name, uint64_t size, int64_t modified_ns)
      : name_(std::move(name)), size_(size), modified_ns_(modified_ns) {}

 private:
  std::string name_;
  uint64_t size_;
  int64_t modified_ns_;
};

// A file that is being written, in any order, and can be read back. Thread-safe.
class WritableBlob : public Backing {
 public:
  virtual void write(uint64_t offset, Bytes data) = 0;
  // A hint that about this much will be written.
  virtual void reserve(uint64_t size) = 0;
  // The same, and that it will be written once, in about its order, and not read back.
  virtual void reserve_to_stream(uint64_t size) { reserve(size); }
};

// A regular file, which is open only while it is in use. `status` is what `path` leads to.
std::shared_ptr<const Blob> blob_at(const std::string& path, const struct stat& status);
std::shared_ptr<const Blob> blob_of(File file);

// A blob in an open file of this machine.
class WritableFile : public WritableBlob {
 public:
  explicit WritableFile(File file) : file_(std::move(file)) {}

  void read(std::span<const Transfer> transfers) const override;
  void write(uint64_t offset, Bytes data) final;
  void reserve(uint64_t size) final { file_.reserve(0, size); }
  void reserve_to_stream(uint64_t size) final;

  // Has whole pages that start below `offset` go straight to the disk, if the filesystem can.
  void bypass_cache_below(uint64_t offset);

 protected:
  virtual void write_piece(const File& file, uint64_t offset, Bytes data) {
    file.write_at(offset, data);
  }

 private:
  File file_;
  File uncached_;
  uint64_t first_cached_ = 0;
};

}  // namespace memimg
