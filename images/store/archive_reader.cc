#include "images/store/archive_reader.h"

#include <archive_entry.h>
#include <elf.h>
#include <sys/statvfs.h>

#include <clocale>
#include <filesystem>

#include "images/store/libarchive.h"
#include "images/util/buffer.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

constexpr uint64_t kTarBlockBytes = 512;

// libarchive gives names in the thread's character set, and drops one that does not fit it.
class ScopedUtf8Locale {
 public:
  ScopedUtf8Locale() {
    static const locale_t kUtf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
    before_ = uselocale(kUtf8);
  }
  ScopedUtf8Locale(const ScopedUtf8Locale&) = delete;
  ScopedUtf8Locale& operator=(const ScopedUtf8Locale&) = delete;
  ~ScopedUtf8Locale() { uselocale(before_); }

 private:
  locale_t before_;
};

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

ArchiveReader::ArchiveReader(File stream, const Progress& progress,
                             const std::string& scratch_directory)
    : name_(stream.path()),
      packed_size_(stream.size()),
      stream_(stream_of(std::move(stream))),
      meter_(progress, packed_size_) {
  begin(scratch_directory);
}

ArchiveReader::ArchiveReader(std::shared_ptr<const Blob> blob, const Progress& progress,
                             const std::string& scratch_directory)
    : name_(blob->name()),
      blob_(std::move(blob)),
      packed_size_(blob_->size()),
      stream_(stream_of(blob_)),
      meter_(progress, packed_size_) {
  begin(scratch_directory);
}

ArchiveReader::~ArchiveReader() = default;

void ArchiveReader::begin(const std::string& scratch_directory) {
  packed_ = stream_.get();
  stream_ = decompressed(std::move(stream_));
  is_compressed_ = stream_.get() != packed_;
  const std::string head(stream_->peek(SELFMAG).substr(0, SELFMAG));
  is_zip_or_7z_ = head == "PK\3\4" || head == "7z\xbc\xaf";
  if (is_zip_or_7z_) make_seekable(scratch_directory);

  library_ = std::make_unique<Libarchive>(name_);
  archive_read_support_format_raw(library_->get());
  // A core may have an archive in its memory, and would pass for one that unpacks itself.
  if (head != ELFMAG) {
    // Named one by one: with all of them, a list in mtree format could name any file of ours.
    for (const auto enable : {archive_read_support_format_tar, archive_read_support_format_cpio,
                              archive_read_support_format_zip, archive_read_support_format_7zip,
                              archive_read_support_format_ar, archive_read_support_format_iso9660,
                              archive_read_support_format_xar, archive_read_support_format_empty}) {
      enable(library_->get());
    }
  }
  Libarchive::Input input{[this] { return take_block(); }};
  if (blob_ && blob_->is_seekable() && !is_compressed_)
    input.seek = [this](int64_t offset, int whence) { return seek(offset, whence); };
  if (!library_->open(std::move(input))) library_->fail();
  advance();
}

void ArchiveReader::make_seekable(const std::string& scratch_directory) {
  if (blob_ && blob_->is_seekable() && !is_compressed_) return;
  const File copy = File::temporary(scratch_directory);
  for (std::string_view block; !(block = take_block()).empty();) {
    require_room(copy, 0, name_);
    copy.write(bytes_of(block));
  }
  blob_ = blob_of(File::duplicate(copy.descriptor(), name_));
  is_compressed_ = false;
  start_at(0);
}

void ArchiveReader::start_at(uint64_t offset) {
  stream_ = stream_of(blob_, offset);
  packed_ = stream_.get();
  counted_ = 0;
  position_ = offset;
}

std::string_view ArchiveReader::take_block() {
  const std::string_view block = stream_->take();
  position_ += block.size();
  const uint64_t more = packed_->produced() - std::exchange(counted_, packed_->produced());
  consumed_ += more;
  meter_.add(more);
  if (is_compressed_) check_expansion(position_, consumed_);
  return block;
}

uint64_t ArchiveReader::seek(int64_t offset, int whence) {
  const auto size = static_cast<int64_t>(blob_->size());
  const int64_t base = whence == SEEK_END   ? size
                       : whence == SEEK_CUR ? static_cast<int64_t>(position_)
                                            : 0;
  const uint64_t wanted = base + std::clamp(offset, -base, size - base);
  if (wanted != position_) start_at(wanted);
  return position_;
}

void ArchiveReader::check_expansion(uint64_t expanded, uint64_t packed) const {
  if (expanded > most_expanded(packed)) fail_corrupt(name_, "it expands more than any real one");
}

bool ArchiveReader::is_archive() const {
  const int format = archive_format(library_->get());
  return format != ARCHIVE_FORMAT_RAW && format != ARCHIVE_FORMAT_EMPTY;
}

bool ArchiveReader::is_tar() const {
  return (archive_format(library_->get()) & ARCHIVE_FORMAT_BASE_MASK) == ARCHIVE_FORMAT_TAR;
}

void ArchiveReader::advance() {
  const std::optional<Member> before = std::exchange(member_, std::nullopt);
  member_position_ = 0;
  peeked_.clear();
  // Their names are Unicode. A tar's are bytes, which libarchive would then normalise.
  std::optional<ScopedUtf8Locale> locale;
  if (is_zip_or_7z_) locale.emplace();
  archive_entry* entry = nullptr;
  const int status = archive_read_next_header(library_->get(), &entry);
  if (status < ARCHIVE_WARN) library_->fail();
  // Otherwise its bytes would not all be where we said.
  if (before && before->offset &&
      std::cmp_not_equal(archive_read_header_position(library_->get()),
                         *before->offset + round_up(before->size, kTarBlockBytes)))
    fail_corrupt(name_, "{} is not as long as it says", before->path);
  if (status == ARCHIVE_EOF) {
    // The compressor's checksum comes last.
    while (is_compressed_ && !take_block().empty()) {
    }
    return;
  }
  if (++members_ > limits::kArchiveMembers)
    fail_corrupt(name_, "it has over {} members", limits::kArchiveMembers);
  member_ = describe_member(entry);
  if (member_->size > limits::kStoredBytes)
    fail_corrupt(name_, "{} is larger than any real memory", member_->path);
  if (packed_size_ > 0) check_expansion(expanded_ + member_->size, packed_size_);
}

ArchiveReader::Member ArchiveReader::describe_member(archive_entry* entry) const {
  const auto text = [](const char* name) { return std::string(name == nullptr ? "" : name); };
  Member member;
  const char* path = archive_entry_pathname(entry);
  member.path = path != nullptr ? path : fmt::format("member-{}", members_);
  member.link = text(archive_entry_hardlink(entry));
  member.size = std::max<int64_t>(archive_entry_size(entry), 0);
  if (!member.link.empty()) {
    member.type = member.size > 0 && !is_tar() ? Type::kFile : Type::kHardLink;
  } else if (archive_entry_filetype(entry) == AE_IFREG || archive_entry_filetype(entry) == 0) {
    member.type = Type::kFile;
  } else if (archive_entry_filetype(entry) == AE_IFLNK) {
    member.type = Type::kSymbolicLink;
    member.link = text(archive_entry_symlink(entry));
  }
  if (archive_entry_mtime(entry) > 0)
    member.modified_ns = to_ns({archive_entry_mtime(entry), archive_entry_mtime_nsec(entry)});
  member.has_holes = archive_entry_sparse_count(entry) > 0;
  member.mode = archive_entry_mode(entry);
  member.uid = static_cast<uint32_t>(archive_entry_uid(entry));
  member.gid = static_cast<uint32_t>(archive_entry_gid(entry));
  if (!is_tar() || is_compressed_) return member;
  member.header_offset = archive_read_header_position(library_->get());
  // libarchive has now consumed exactly the headers.
  if (blob_ && blob_->is_seekable() && member.type == Type::kFile && !member.has_holes)
    member.offset = archive_filter_bytes(library_->get(), 0);
  return member;
}

size_t ArchiveReader::read(MutableBytes out) {
  size_t done = 0;
  while (done < out.size() && !failed_) {
    // A failing call loses what it had read, so each asks for little.
    const la_ssize_t got = archive_read_data(library_->get(), &out[done],
                                             std::min<size_t>(out.size() - done, 64 * kKiB));
    failed_ = got < 0;
    if (got <= 0) break;
    done += got;
  }
  try {
    check_whole();
  } catch (const CutShort&) {
    // What came before is sound, and may be enough.
  }
  member_position_ += done;
  expanded_ += done;
  check_expansion(expanded_, std::max(consumed_, packed_size_));
  return done;
}

std::string_view ArchiveReader::peek() {
  peeked_.resize(4 * kKiB);
  peeked_.resize(read(writable_bytes_of(peeked_)));
  return peeked_;
}

void ArchiveReader::read_at(uint64_t offset, MutableBytes out) {
  const BorrowedBuffer unwanted(kBatchBytes);
  while (member_position_ < offset && read(unwanted.bytes().first(std::min<uint64_t>(
                                          offset - member_position_, kBatchBytes))) > 0) {
  }
  const size_t got = read(out);
  check_whole();
  if (got < out.size() && !(member_ && member_->has_holes))
    fail_corrupt(name_, "a member is not as long as it says");
  // libarchive may stop at the last data, and leave a final hole unsaid.
  std::ranges::fill(out.subspan(got), std::byte{0});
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
  if (!failed_ && member_ && member_->has_holes) end = std::max(end, offset + member_->size);
  out.truncate(end);
  return end - offset;
}

void ArchiveReader::check_whole() const {
  if (failed_) library_->fail();
}

}  // namespace memimg
