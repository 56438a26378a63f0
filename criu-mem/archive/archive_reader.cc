#include "criu-mem/archive/archive_reader.h"

#include <archive.h>
#include <archive_entry.h>
#include <sys/statvfs.h>

#include <filesystem>

#include "images/util/buffer.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"

namespace memimg {
namespace {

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

ArchiveReader::ArchiveReader(const File& input, const Progress& progress)
    : input_(input),
      archive_(archive_read_new(), archive_read_free),
      meter_(progress, input.size()) {
  if (!archive_) throw std::bad_alloc();
  // Named one by one: asked for all, libarchive would run other programs for some.
  for (const auto enable : {archive_read_support_filter_gzip, archive_read_support_filter_zstd,
                            archive_read_support_filter_lz4, archive_read_support_filter_xz,
                            archive_read_support_format_tar, archive_read_support_format_raw,
                            archive_read_support_format_empty}) {
    enable(archive_.get());
  }
  if (archive_read_open_fd(archive_.get(), input.descriptor(), kBatchBytes) != ARCHIVE_OK)
    fail_reading();
}

void ArchiveReader::fail_reading() const {
  if (const int error_number = archive_errno(archive_.get());
      error_number == EIO || error_number == ENOMEM)
    throw system_error(error_number, "cannot read " + input_.path());
  const char* cause = archive_error_string(archive_.get());
  fail_corrupt(input_.path(), "{}", cause == nullptr ? "it cannot be unpacked" : cause);
}

bool ArchiveReader::is_tar() const {
  return (archive_format(archive_.get()) & ARCHIVE_FORMAT_BASE_MASK) == ARCHIVE_FORMAT_TAR;
}

std::optional<ArchiveReader::Member> ArchiveReader::next() {
  archive_entry* entry = nullptr;
  const int status = archive_read_next_header(archive_.get(), &entry);
  if (status == ARCHIVE_EOF) return std::nullopt;
  if (status < ARCHIVE_WARN) fail_reading();
  if (++members_ > limits::kArchiveMembers)
    fail_corrupt(input_.path(), "it has over {} members", limits::kArchiveMembers);
  const auto text = [](const char* name) { return std::string(name == nullptr ? "" : name); };
  Member member{text(archive_entry_pathname(entry)), Type::kOther,
                text(archive_entry_hardlink(entry))};
  if (!member.link.empty()) {
    member.type = Type::kHardLink;
  } else if (archive_entry_filetype(entry) == AE_IFREG) {
    member.type = Type::kFile;
  } else if (archive_entry_filetype(entry) == AE_IFLNK) {
    member = {member.path, Type::kSymbolicLink, text(archive_entry_symlink(entry))};
  }
  member.size = size_ = std::max<int64_t>(archive_entry_size(entry), 0);
  if (size_ > limits::kStoredBytes)
    fail_corrupt(input_.path(), "{} is larger than any real memory", member.path);
  // The size of a pipe is not known yet.
  if (input_.size() > 0 && expanded_ + size_ > most_expanded(input_.size()))
    fail_corrupt(input_.path(), "it expands more than any real one");
  modified_ = is_tar() ? timespec{archive_entry_mtime(entry), archive_entry_mtime_nsec(entry)}
                       : input_.status().st_mtim;
  return member;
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
    fail_corrupt(input_.path(), "it expands more than any real one");
  }
  return done;
}

std::string_view ArchiveReader::peek() {
  peeked_.resize(4 * kKiB);
  peeked_.resize(read(writable_bytes_of(peeked_)));
  return peeked_;
}

void ArchiveReader::copy_to(const File& out, OnTruncation on_truncation) {
  const bool dense = name_of(out.path()).starts_with("pages-");
  if (dense) require_room(out, size_, input_.path());
  out.write_at(0, bytes_of(peeked_));
  uint64_t size = std::exchange(peeked_, {}).size();
  const BorrowedBuffer buffer(kBatchBytes);
  while (const size_t got = read(buffer.bytes())) {
    require_room(out, 0, input_.path());
    const Bytes data = buffer.bytes().first(got);
    dense ? out.write_at(size, data) : out.write_sparsely_at(size, data);
    size += got;
  }
  if (failed_ && on_truncation == OnTruncation::kThrow) fail_reading();
  out.truncate(size);
  // A pipe has no time that says anything, and some archivers leave it out.
  if (modified_.tv_sec > 0 && (is_tar() || S_ISREG(input_.status().st_mode)))
    futimens(out.descriptor(), std::array{modified_, modified_}.data());
}

}  // namespace memimg
