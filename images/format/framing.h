// An image file is one or two magic numbers, then records:
//
//   [common magic] type magic | size, protobuf bytes | size, protobuf bytes | ...
//
// Magic numbers and sizes are in the byte order of the machine that wrote them.
#pragma once

#include <google/protobuf/message_lite.h>

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "images/runs/layout.h"

namespace memimg {

using Message = google::protobuf::MessageLite;

enum class Magic : uint32_t {
  kCommon = 0x54564319,
  kInventory = 0x58313116,
  kTree = 0x50273030,
  kTask = 0x55053847,
  kAddressSpace = 0x57492820,
  kAreas = 0x54123737,
  kPagemap = 0x56084025,
  kFiles = 0x56303138,
  kNamedFiles = 0x50363636,
  kMemoryInodes = 0x48453499,
  kRemaps = 0x59133954,
  kGhost = 0x52583605,
  kIpcSegments = 0x46283044,
  kMounts = 0x55563928,
};

// An image that is being put together in memory.
class ImageBuilder {
 public:
  explicit ImageBuilder(Magic magic);

  ImageBuilder& add(const Message& record);
  const std::string& bytes() const { return bytes_; }
  FileLayout layout() const { return FileLayout::of(bytes_); }

 private:
  std::string bytes_;
};

// An image's records, read in order. Every method throws kCorrupt, naming the path, at the first
// thing that is wrong.
class ImageReader {
 public:
  ImageReader(std::string path, std::string bytes, Magic magic);
  ImageReader(std::string path, const FileLayout& image, Magic magic);

  // False at the end.
  [[nodiscard]] bool next(Message& record);
  template <typename Record>
  Record expect() {
    Record record;
    if (!next(record)) fail_truncated();
    return record;
  }

  const std::string& path() const { return path_; }
  size_t position() const { return position_; }
  std::endian byte_order() const { return byte_order_; }

 private:
  std::optional<std::string_view> next_raw();
  [[noreturn]] void fail_truncated() const;

  std::string path_;
  std::string bytes_;
  size_t position_ = 0;
  std::endian byte_order_ = std::endian::little;
};

// The same for an image with raw data between its records, which may be too large to load.
class RawImageReader {
 public:
  // `blob` must outlive it.
  RawImageReader(const Blob& blob, Magic magic);

  [[nodiscard]] bool next(Message& record);
  // Steps over raw data, and returns where it begins.
  uint64_t skip(uint64_t size);

  uint64_t remaining() const { return blob_.size() - position_; }

 private:
  const Blob& blob_;
  uint64_t position_ = 0;
  std::endian byte_order_;
};

// The newest version of everything that memimg adds to CRIU's format. A record has the oldest that
// can say what it does.
inline constexpr uint32_t kFormatVersion = 2;

// An image of one record that carries its own version and checksum.
std::string seal(const Message& payload, uint32_t format_version = 1);
void unseal(const std::string& path, const std::string& bytes, Message& payload);

}  // namespace memimg
