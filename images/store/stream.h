// Bytes that are read once, in order, and the decompression of them.
#pragma once

#include <memory>

#include "images/runs/blob.h"

namespace memimg {

// A compressed stream ends early. Unlike other damage, that casts no doubt on what came before.
class CutShort : public Error {
 public:
  explicit CutShort(const std::string& name);
};

// What it returns lasts until its next call. Not thread-safe.
class Stream {
 public:
  Stream(const Stream&) = delete;
  Stream& operator=(const Stream&) = delete;
  virtual ~Stream() = default;

  // What to call it in a message.
  const std::string& name() const { return name_; }
  // The next bytes, which stay next: at least `size`, unless it ends first.
  std::string_view peek(size_t size = 1);
  // Steps over some of what peek() returned.
  void consume(size_t size) { ready_.remove_prefix(size); }
  // Both at once. Empty at the end.
  std::string_view take();

  // How many bytes it has come by so far, and whether there are no more.
  uint64_t produced() const { return produced_; }
  bool has_ended() const { return has_ended_; }

 protected:
  explicit Stream(std::string name) : name_(std::move(name)) {}

  // Some more bytes. Empty at the end.
  virtual std::string_view produce() = 0;

 private:
  std::string name_;
  std::string_view ready_;
  std::string joined_;  // Holds ready_ if that spans two of produce()'s results.
  uint64_t produced_ = 0;
  bool has_ended_ = false;
};

// From where the file stands. It may be a pipe.
std::unique_ptr<Stream> stream_of(File file);
std::unique_ptr<Stream> stream_of(std::shared_ptr<const Blob> blob, uint64_t offset = 0);

// What `stream` expands to, through any layers of compression, or `stream` itself if it has none.
// Reading throws CutShort, or kCorrupt if a checksum is wrong.
std::unique_ptr<Stream> decompressed(std::unique_ptr<Stream> stream);

}  // namespace memimg
