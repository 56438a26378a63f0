#pragma once

#include <memory>
#include <optional>

#include "images/util/file.h"
#include "images/util/parallel.h"

struct archive;

namespace memimg {

// Relative, with no "." or "..". Empty if the name would lead outside.
std::string safe_name(const std::string& name);

// A tar file, or any single stream, plain or compressed.
class ArchiveReader {
 public:
  enum class Type { kFile, kHardLink, kSymbolicLink, kOther };
  struct Member {
    std::string path;
    Type type;
    std::string link;
    uint64_t size = 0;  // As its header claims.
  };
  enum class OnTruncation { kThrow, kKeepWhatCame };

  // `input` must outlive the reader.
  ArchiveReader(const File& input, const Progress& progress);

  std::optional<Member> next();
  // Known once there has been a member.
  bool is_tar() const;

  // The start of the current member, which copy_to still includes.
  std::string_view peek();
  // In bounded memory. Pages of zeros become holes, unless the member is a pages file, in which a
  // hole would suggest that CRIU had deduplicated it. `out` gets the member's time, which is the
  // only record of when CRIU or the kernel wrote it.
  void copy_to(const File& out, OnTruncation on_truncation = OnTruncation::kThrow);

 private:
  [[noreturn]] void fail_reading() const;
  // Fewer only at the end, or at an error, which sets failed_.
  size_t read(MutableBytes out);

  const File& input_;
  std::unique_ptr<archive, int (*)(archive*)> archive_;
  Meter meter_;
  uint64_t consumed_ = 0;
  uint64_t members_ = 0;
  uint64_t expanded_ = 0;
  std::string peeked_;
  bool failed_ = false;
  // Of the current member.
  uint64_t size_ = 0;
  timespec modified_{};
};

}  // namespace memimg
