#include "images/store/tar_layout.h"

#include <archive.h>
#include <archive_entry.h>

namespace memimg {
namespace {

constexpr uint64_t kTarBlock = 512;

// GNU's format takes names of any length and any bytes, and files of any size.
std::string tar_header(const FolderEntry& entry, uint64_t size) {
  // Room for the header, and for two more that carry long names.
  std::string bytes(6 * kTarBlock + entry.name.size() + entry.link.size(), '\0');
  size_t used = 0;
  const std::unique_ptr<archive_entry, void (*)(archive_entry*)> header(archive_entry_new(),
                                                                        archive_entry_free);
  const std::unique_ptr<archive, int (*)(archive*)> writer(archive_write_new(), archive_write_free);
  if (!header || !writer) throw std::bad_alloc();
  archive_entry_set_pathname(header.get(), entry.name.c_str());
  archive_entry_set_mode(header.get(), entry.mode);
  archive_entry_set_uid(header.get(), entry.uid);
  archive_entry_set_gid(header.get(), entry.gid);
  archive_entry_set_mtime(header.get(), static_cast<time_t>(entry.modified_ns / 1'000'000'000), 0);
  archive_entry_set_size(header.get(), static_cast<la_int64_t>(size));
  if (S_ISLNK(entry.mode)) archive_entry_set_symlink(header.get(), entry.link.c_str());

  archive_write_set_format_gnutar(writer.get());
  archive_write_set_bytes_per_block(writer.get(), 0);
  archive_write_open_memory(writer.get(), bytes.data(), bytes.size(), &used);
  const int status = archive_write_header(writer.get(), header.get());
  if (status < ARCHIVE_WARN) fail(ErrorCode::kUnsupported, "a tar file cannot hold {}", entry.name);
  // The writer's end pads the member with zeros, but only until the buffer is full.
  return bytes.substr(0, used);
}

}  // namespace

void TarLayout::append(FileLayout part) {
  const uint64_t size = part.size();
  runs_.add_from(part.runs, Range::of(Address(0), size), Address(size_));
  runs_.add(Run::zero({Address(size_ + size), Address(size_ + round_up(size, kTarBlock))}));
  size_ += round_up(size, kTarBlock);
  owners_.push_back(std::move(part.owned));
}

void TarLayout::add(const FolderEntry& entry) {
  add(entry, entry.contents ? FileLayout::of(entry.contents) : FileLayout());
}

void TarLayout::add(const FolderEntry& entry, FileLayout contents) {
  append(FileLayout::of(tar_header(entry, contents.size())));
  append(std::move(contents));
}

FileLayout TarLayout::finish() && {
  runs_.add(Run::zero(Range::of(Address(size_), 2 * kTarBlock)));
  return {std::move(runs_), std::make_shared<decltype(owners_)>(std::move(owners_))};
}

}  // namespace memimg
