#pragma once

#include <memory>
#include <optional>

#include "images/runs/blob.h"
#include "images/util/parallel.h"

struct archive;

namespace memimg {

// Relative, with no "." or "..". Empty if the name would lead outside.
std::string safe_name(const std::string& name);

// A cursor over a tar file, or any single stream, plain or compressed. It trusts nothing in them.
class ArchiveReader {
 public:
  enum class Type { kFile, kHardLink, kSymbolicLink, kOther };
  struct Member {
    std::string path;
    Type type = Type::kOther;
    std::string link;
    uint64_t size = 0;  // As its header claims.
    uint32_t mode = 0;  // As st_mode.
    uint32_t uid = 0;
    uint32_t gid = 0;
    bool has_holes = false;
    // The only record of when CRIU or the kernel wrote it. Some archivers leave it out.
    std::optional<int64_t> modified_ns;
    // Where its bytes are in blob(), if they lie there as they are.
    std::optional<uint64_t> offset;
    // Where its first header is, if the archive is a plain tar.
    std::optional<uint64_t> header_offset;
  };
  enum class Zeros { kWritten, kLeftAsHoles };

  // These stand at the first member, if there is one. A stream may be a pipe.
  ArchiveReader(File stream, const Progress& progress);
  ArchiveReader(std::shared_ptr<const Blob> blob, const Progress& progress);
  ArchiveReader(const ArchiveReader&) = delete;
  ArchiveReader& operator=(const ArchiveReader&) = delete;

  const std::string& name() const { return blob_ ? blob_->name() : stream_.path(); }
  // Null for a stream, which can be read only once.
  const std::shared_ptr<const Blob>& blob() const { return blob_; }
  bool is_tar() const;

  // Nothing at the end.
  const std::optional<Member>& member() const { return member_; }
  void advance();

  // The start of the member, which copy_to still includes.
  std::string_view peek();
  // Copies as much of the member as can be read to the end of `out`, which is at `offset`, in
  // bounded memory. Returns its size.
  uint64_t copy_to(const File& out, uint64_t offset, Zeros zeros);
  // Throws if some of the member could not be read.
  void check_whole() const;

 private:
  struct Callbacks;

  void begin();
  [[noreturn]] void fail_reading() const;
  // Fewer only at the end, or at an error, which sets failed_.
  size_t read(MutableBytes out);

  File stream_;
  std::shared_ptr<const Blob> blob_;
  uint64_t packed_size_;   // 0 for a pipe.
  uint64_t position_ = 0;  // In the blob.
  std::string block_;      // What libarchive was last given of it.
  std::exception_ptr blob_failure_;

  std::unique_ptr<archive, int (*)(archive*)> archive_;
  Meter meter_;
  uint64_t consumed_ = 0;
  uint64_t members_ = 0;
  uint64_t expanded_ = 0;
  std::optional<Member> member_;
  std::string peeked_;
  bool failed_ = false;
};

}  // namespace memimg
