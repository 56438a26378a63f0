#include "images/store/stream.h"

#include <unistd.h>

#include "images/util/parallel.h"

namespace memimg {
namespace {

class FileStream final : public Stream {
 public:
  explicit FileStream(File file)
      : Stream(file.path()), file_(std::move(file)), block_(kBatchBytes, '\0') {}

 private:
  std::string_view produce() override {
    for (;;) {
      const ssize_t got = ::read(file_.descriptor(), block_.data(), block_.size());
      if (got >= 0) return {block_.data(), static_cast<size_t>(got)};
      if (errno != EINTR) fail_errno("cannot read {}", name());
    }
  }

  File file_;
  std::string block_;
};

class BlobStream final : public Stream {
 public:
  BlobStream(std::shared_ptr<const Blob> blob, uint64_t offset)
      : Stream(blob->name()), blob_(std::move(blob)), offset_(std::min(offset, blob_->size())) {}

 private:
  std::string_view produce() override {
    // Small, because a whole one is read for each header of a tar that is read in place.
    constexpr uint64_t kReadBytes = 64 * kKiB;
    block_.resize(std::min(kReadBytes, blob_->size() - offset_));
    if (!block_.empty()) blob_->read_at(offset_, writable_bytes_of(block_));
    offset_ += block_.size();
    return block_;
  }

  std::shared_ptr<const Blob> blob_;
  uint64_t offset_;
  std::string block_;
};

}  // namespace

CutShort::CutShort(const std::string& name)
    : Error(ErrorCode::kCorrupt,
            fmt::format("{} is damaged: it is truncated; use another copy of it", name)) {}

std::string_view Stream::peek(size_t size) {
  while (ready_.size() < size && !has_ended_) {
    if (!ready_.empty()) ready_ = joined_ = std::string(ready_);
    const std::string_view more = produce();
    produced_ += more.size();
    has_ended_ = more.empty();
    ready_ = ready_.empty() ? more : joined_.append(more);
  }
  return ready_;
}

std::string_view Stream::take() {
  const std::string_view taken = peek();
  consume(taken.size());
  return taken;
}

std::unique_ptr<Stream> stream_of(File file) {
  return std::make_unique<FileStream>(std::move(file));
}

std::unique_ptr<Stream> stream_of(std::shared_ptr<const Blob> blob, uint64_t offset) {
  return std::make_unique<BlobStream>(std::move(blob), offset);
}

}  // namespace memimg
