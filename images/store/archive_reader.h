#pragma once

#include <memory>
#include <optional>

#include "images/store/stream.h"
#include "images/util/parallel.h"
#include "images/util/path.h"

struct archive_entry;

namespace memimg {

class Libarchive;

// Relative, with no "." or "..". Empty if the name would lead outside.
std::string safe_name(const std::string& name);

// Refuses an archive that would fill the disk with `bytes` more in `out`, before other programs
// feel it.
void require_room(const File& out, uint64_t bytes, const std::string& archive_name);

// A cursor over an archive, such as a tar, zip, 7z or cpio file, plain or compressed. Anything else
// is one member with no size. It trusts nothing in them.
class ArchiveReader {
 public:
  enum class Type { kFile, kHardLink, kSymbolicLink, kOther };
  struct Member {
    std::string path;
    Type type = Type::kOther;
    std::string link;   // A file may have one too: cpio keeps the bytes with the last hard link.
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

  // These stand at the first member, if there is one. A stream may be a pipe. A zip or 7z file has
  // its index at the end, so one that cannot be read in any order is copied to `scratch_directory`.
  ArchiveReader(File stream, const Progress& progress,
                const std::string& scratch_directory = temporary_directory());
  ArchiveReader(std::shared_ptr<const Blob> blob, const Progress& progress,
                const std::string& scratch_directory = temporary_directory());
  ArchiveReader(const ArchiveReader&) = delete;
  ArchiveReader& operator=(const ArchiveReader&) = delete;
  ~ArchiveReader();

  const std::string& name() const { return name_; }
  // Null for a stream, which can be read only once.
  const std::shared_ptr<const Blob>& blob() const { return blob_; }
  bool is_archive() const;
  bool is_tar() const;

  // Nothing at the end.
  const std::optional<Member>& member() const { return member_; }
  void advance();

  // The start of the member, which copy_to still includes.
  std::string_view peek();
  // Reads the member from `offset`, which must not be behind member_position().
  void read_at(uint64_t offset, MutableBytes out);
  uint64_t member_position() const { return member_position_; }
  // Copies as much of the member as can be read to the end of `out`, which is at `offset`, in
  // bounded memory. Returns its size.
  uint64_t copy_to(const File& out, uint64_t offset, Zeros zeros);
  // Throws if some of the member could not be read.
  void check_whole() const;

 private:
  void begin(const std::string& scratch_directory);
  void make_seekable(const std::string& scratch_directory);
  void start_at(uint64_t offset);
  std::string_view take_block();
  uint64_t seek(int64_t offset, int whence);
  void check_expansion(uint64_t expanded, uint64_t packed) const;
  Member describe_member(archive_entry* entry) const;
  // Fewer only at the end, or if it is cut short, which sets failed_.
  size_t read(MutableBytes out);

  std::string name_;
  std::shared_ptr<const Blob> blob_;
  uint64_t packed_size_;  // 0 for a pipe.
  std::unique_ptr<Stream> stream_;
  const Stream* packed_ = nullptr;  // What stream_ is decompressed from, or that itself.
  uint64_t counted_ = 0;            // How much of packed_ is in consumed_.
  uint64_t position_ = 0;           // In what libarchive reads.
  bool is_compressed_ = false;
  bool is_zip_or_7z_ = false;

  std::unique_ptr<Libarchive> library_;
  Meter meter_;
  uint64_t consumed_ = 0;
  uint64_t members_ = 0;
  uint64_t expanded_ = 0;
  std::optional<Member> member_;
  uint64_t member_position_ = 0;
  std::string peeked_;
  bool failed_ = false;
};

}  // namespace memimg
