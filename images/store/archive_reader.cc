#include "images/store/archive_reader.h"

#include <archive.h>
#include <archive_entry.h>
#include <sys/statvfs.h>

#include <filesystem>

#include "images/util/buffer.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

// Small, because a whole one is read for each header of a tar that is read in place.
constexpr uint64_t kReadBytes = 64 * kKiB;
constexpr uint64_t kTarBlockBytes = 512;

// An archive that would fill the disk is refused before other programs feel it.
void require_room(const File& out, uint64_t bytes, const std::string& archive_name) {
  constexpr uint64_t kReserve = 16 * kMiB;
  struct statvfs filesystem {};
  if (fstatvfs(out.descriptor(), &filesystem) == 0 && filesystem.f_blocks > 0 &&
      filesystem.f_bavail * filesystem.f_frsize <
          bytes + std::min(kReserve, filesystem.f_blocks * filesystem.f_frsize / 50)) {
    fail(ErrorCode::kIo, "{} is too large to unpack here; set TMPDIR to a disk with more room",
         archive_name);
  }
}

uint64_t most_expanded(uint64_t packed_bytes) {
  constexpr uint64_t kMostPacked = limits::kStoredBytes / limits::kExpansion;
  return packed_bytes >= kMostPacked ? limits::kStoredBytes
                                     : kGiB + packed_bytes * limits::kExpansion;
}

}  // namespace

std::string safe_name(const std::string& name) {
  std::string normal = std::filesystem::path(name).relative_path().lexically_normal();
  if (normal.ends_with('/')) normal.pop_back();
  return normal == "." || normal == ".." || normal.starts_with("../") ? "" : normal;
}

// How libarchive reads a blob. It is C, so nothing may be thrown through it.
struct ArchiveReader::Callbacks {
  static la_ssize_t read(archive* /*archive*/, void* opaque, const void** block) {
    auto& self = *static_cast<ArchiveReader*>(opaque);
    try {
      self.block_.resize(std::min(kReadBytes, self.packed_size_ - self.position_));
      self.blob_->read_at(self.position_, writable_bytes_of(self.block_));
    } catch (...) {
      self.blob_failure_ = std::current_exception();
      return ARCHIVE_FATAL;
    }
    self.position_ += self.block_.size();
    *block = self.block_.data();
    return std::ssize(self.block_);
  }

  static la_int64_t skip(archive* /*archive*/, void* opaque, la_int64_t wanted) {
    auto& self = *static_cast<ArchiveReader*>(opaque);
    const uint64_t skipped = std::min<uint64_t>(wanted, self.packed_size_ - self.position_);
    self.position_ += skipped;
    return static_cast<la_int64_t>(skipped);
  }
};

ArchiveReader::ArchiveReader(File stream, const Progress& progress)
    : stream_(std::move(stream)),
      packed_size_(stream_.size()),
      archive_(archive_read_new(), archive_read_free),
      meter_(progress, packed_size_) {
  begin();
}

ArchiveReader::ArchiveReader(std::shared_ptr<const Blob> blob, const Progress& progress)
    : blob_(std::move(blob)),
      packed_size_(blob_->size()),
      archive_(archive_read_new(), archive_read_free),
      meter_(progress, packed_size_) {
  begin();
}

void ArchiveReader::begin() {
  if (!archive_) throw std::bad_alloc();
  // Named one by one: asked for all, libarchive would run other programs for some.
  for (const auto enable : {archive_read_support_filter_gzip, archive_read_support_filter_zstd,
                            archive_read_support_filter_lz4, archive_read_support_filter_xz,
                            archive_read_support_format_tar, archive_read_support_format_raw,
                            archive_read_support_format_empty}) {
    enable(archive_.get());
  }
  const int status = blob_
                         ? archive_read_open2(archive_.get(), this, nullptr, Callbacks::read,
                                              Callbacks::skip, nullptr)
                         : archive_read_open_fd(archive_.get(), stream_.descriptor(), kBatchBytes);
  if (status != ARCHIVE_OK) fail_reading();
  advance();
}

void ArchiveReader::fail_reading() const {
  if (blob_failure_) std::rethrow_exception(blob_failure_);
  if (const int error_number = archive_errno(archive_.get());
      error_number == EIO || error_number == ENOMEM)
    throw system_error(error_number, "cannot read " + name());
  const char* cause = archive_error_string(archive_.get());
  fail_corrupt(name(), "{}", cause == nullptr ? "it cannot be unpacked" : cause);
}

bool ArchiveReader::is_tar() const {
  return (archive_format(archive_.get()) & ARCHIVE_FORMAT_BASE_MASK) == ARCHIVE_FORMAT_TAR;
}

void ArchiveReader::advance() {
  const std::optional<Member> before = std::exchange(member_, std::nullopt);
  archive_entry* entry = nullptr;
  const int status = archive_read_next_header(archive_.get(), &entry);
  if (status < ARCHIVE_WARN) fail_reading();
  // Otherwise its bytes would not all be where we said.
  if (before && before->offset &&
      std::cmp_not_equal(archive_read_header_position(archive_.get()),
                         *before->offset + round_up(before->size, kTarBlockBytes)))
    fail_corrupt(name(), "{} is not as long as it says", before->path);
  if (status == ARCHIVE_EOF) return;
  if (++members_ > limits::kArchiveMembers)
    fail_corrupt(name(), "it has over {} members", limits::kArchiveMembers);
  const auto text = [](const char* name) { return std::string(name == nullptr ? "" : name); };
  Member& member = member_.emplace(Member());
  member.path = text(archive_entry_pathname(entry));
  member.link = text(archive_entry_hardlink(entry));
  if (!member.link.empty()) {
    member.type = Type::kHardLink;
  } else if (archive_entry_filetype(entry) == AE_IFREG) {
    member.type = Type::kFile;
  } else if (archive_entry_filetype(entry) == AE_IFLNK) {
    member.type = Type::kSymbolicLink;
    member.link = text(archive_entry_symlink(entry));
  }
  member.size = std::max<int64_t>(archive_entry_size(entry), 0);
  if (member.size > limits::kStoredBytes)
    fail_corrupt(name(), "{} is larger than any real memory", member.path);
  if (packed_size_ > 0 && expanded_ + member.size > most_expanded(packed_size_))
    fail_corrupt(name(), "it expands more than any real one");
  if (archive_entry_mtime(entry) > 0)
    member.modified_ns = to_ns({archive_entry_mtime(entry), archive_entry_mtime_nsec(entry)});
  member.has_holes = archive_entry_sparse_count(entry) > 0;
  member.mode = archive_entry_mode(entry);
  member.uid = static_cast<uint32_t>(archive_entry_uid(entry));
  member.gid = static_cast<uint32_t>(archive_entry_gid(entry));
  if (!is_tar() || archive_filter_code(archive_.get(), 0) != ARCHIVE_FILTER_NONE) return;
  member.header_offset = archive_read_header_position(archive_.get());
  // libarchive has now consumed exactly the headers.
  if (blob_ && member.type == Type::kFile && !member.has_holes)
    member.offset = archive_filter_bytes(archive_.get(), 0);
}

size_t ArchiveReader::read(MutableBytes out) {
  size_t done = 0;
  while (done < out.size() && !failed_) {
    // A failing call loses what it had read, so each asks for little.
    const la_ssize_t got = archive_read_data(archive_.get(), &out[done],
                                             std::min<size_t>(out.size() - done, 64 * kKiB));
    failed_ = got < 0;
    if (got <= 0) break;
    done += got;
  }
  const auto consumed = static_cast<uint64_t>(archive_filter_bytes(archive_.get(), -1));
  meter_.add(consumed - std::exchange(consumed_, consumed));
  expanded_ += done;
  if (expanded_ > most_expanded(consumed)) {
    fail_corrupt(name(), "it expands more than any real one");
  }
  return done;
}

std::string_view ArchiveReader::peek() {
  peeked_.resize(4 * kKiB);
  peeked_.resize(read(writable_bytes_of(peeked_)));
  return peeked_;
}

uint64_t ArchiveReader::copy_to(const File& out, uint64_t offset, Zeros zeros) {
  if (zeros == Zeros::kWritten && member_) require_room(out, member_->size, name());
  out.write_at(offset, bytes_of(peeked_));
  uint64_t end = offset + std::exchange(peeked_, {}).size();
  const BorrowedBuffer buffer(kBatchBytes);
  while (const size_t got = read(buffer.bytes())) {
    require_room(out, 0, name());
    const Bytes data = buffer.bytes().first(got);
    zeros == Zeros::kWritten ? out.write_at(end, data) : out.write_sparsely_at(end, data);
    end += got;
  }
  // libarchive may stop at the last data, and leave a final hole unsaid.
  if (!failed_ && member_ && member_->has_holes) end = std::max(end, offset + member_->size);
  out.truncate(end);
  return end - offset;
}

void ArchiveReader::check_whole() const {
  if (failed_) fail_reading();
}

}  // namespace memimg
