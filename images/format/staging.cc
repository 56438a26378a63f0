#include "images/format/staging.h"

#include <sys/file.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <set>

#include "images/util/buffer.h"
#include "images/util/path.h"

namespace memimg {
namespace {

std::string partial_path(const std::string& destination) {
  return fmt::format("{}/.{}.partial", directory_of(destination), name_of(destination));
}

// Not open if the directory is gone, or another writer has it.
File try_lock(const std::string& path) {
  File directory = File::try_open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW);
  if (!directory.is_open()) {
    if (errno != ENOENT) fail_errno("cannot open {}", path);
    return {};
  }
  if (flock(directory.descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) return {};
  // Its last holder may have published it between our open and our lock.
  const auto now = status_of(path);
  return now && same_inode(*now, directory.status()) ? std::move(directory) : File();
}

void sync_tree(const std::string& directory) {
  std::vector<std::string> files;
  for (const std::string& name : list_directory(directory)) {
    const std::string path = fmt::format("{}/{}", directory, name);
    struct stat status {};
    if (name == names::kBase) {
      sync_tree(path);
    } else if (lstat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode)) {
      // Starting all the writes first lets one journal commit serve every file.
      sync_file_range(File::open(path).descriptor(), 0, 0, SYNC_FILE_RANGE_WRITE);
      files.push_back(path);
    }
  }
  for (const std::string& path : files) store_io().sync(path);
  store_io().sync(directory);
}

}  // namespace

Staging::Staging(const std::string& destination, Mode mode)
    : destination_(canonical_path(destination)),
      directory_(partial_path(destination_)),
      mode_(mode) {
  if (mode == Mode::kCreate) refuse_occupied_destination();
  store_io().make_directories(directory_of(destination_));
  // Debris is never reused: in a shared folder it could be another user's, and readable by them.
  sweep(destination_);
  if (store_io().make_directory(directory_)) lock_ = try_lock(directory_);
  if (!lock_.is_open()) {
    fail(ErrorCode::kBusy, "another command is writing {}; wait for it or choose another directory",
         destination_);
  }
}

Staging::~Staging() {
  if (moved_away_) return;
  try {
    store_io().remove_contents(directory_);
    store_io().remove(directory_);
  } catch (const std::exception&) {
    // The next writer sweeps it.
  }
}

void Staging::refuse_occupied_destination() const {
  const auto status = status_of(destination_);
  if (!status) return;
  if (!S_ISDIR(status->st_mode) || !list_directory(destination_).empty()) {
    fail(ErrorCode::kInvalidArgument,
         "{} already exists and is not an empty directory; choose another", destination_);
  }
  if (const auto here = status_of("."); here && same_inode(*here, *status)) {
    fail(ErrorCode::kInvalidArgument,
         "{0} is the current directory, which the checkpoint would replace; use {0}/1",
         destination_);
  }
  if (const auto above = status_of(directory_of(destination_));
      above && above->st_dev != status->st_dev) {
    fail(ErrorCode::kInvalidArgument,
         "{0} is a mount point, which cannot be replaced atomically; use {0}/1", destination_);
  }
}

void Staging::sweep(const std::string& destination) {
  const std::string partial = partial_path(destination);
  if (const File held = try_lock(partial); held.is_open()) {
    store_io().remove_contents(partial);
    store_io().remove(partial);
  }
}

void Staging::discard(const std::string& directory) {
  sweep(directory);
  const std::string partial = partial_path(directory);
  store_io().rename(directory, partial);
  store_io().sync(directory_of(directory));
  store_io().remove_contents(partial);
  store_io().remove(partial);
}

uint64_t Staging::free_bytes() const {
  struct statvfs filesystem {};
  if (fstatvfs(lock_.descriptor(), &filesystem) != 0) fail_errno("cannot examine {}", directory_);
  return filesystem.f_bavail * filesystem.f_frsize;
}

const pb::ImageChecksum& Staging::record(const std::string& name, uint64_t size, Hash hash) {
  pb::ImageChecksum& image = images_[name];
  image.set_name(name);
  image.set_size(size);
  image.set_checksum(hash.to_bytes());
  return image;
}

const pb::ImageChecksum& Staging::add(const std::string& name, std::string_view bytes) {
  store_io().write(store_io().create(path(name)), 0, bytes_of(bytes));
  return record(name, bytes.size(), checksum(bytes_of(bytes)));
}

void Staging::add_copy(const std::string& name, const File& source) {
  const File copy = store_io().create(path(name));
  const BorrowedBuffer buffer(kBatchBytes);
  uint64_t size = 0;
  while (const size_t got = source.read_some_at(size, buffer.bytes())) {
    store_io().write(copy, size, buffer.bytes().first(got));
    size += got;
  }
  record(name, size, checksum(copy));
}

void Staging::add_base(const Level& level) {
  const std::string base = path(names::kBase);
  store_io().make_directory(base);
  for (const std::string& name : list_directory(level.directory())) {
    if (level.has(name) || names::is_page_layer(name)) {
      store_io().link(level.path(name), fmt::format("{}/{}", base, name));
    }
  }
  store_io().symlink(names::kBase, path(names::kParent));
}

void Staging::set_parent(const Chain& chain, size_t level) {
  store_io().symlink(relative_path(chain.level(level).directory(), destination_),
                     path(names::kParent));
  parent_chain_ = &chain;
  parent_level_ = level;
}

uint64_t Staging::publish(pb::Manifest manifest, Durability durability) {
  manifest.clear_synced_as();
  if (durability == Durability::kSync) {
    if (parent_chain_ != nullptr) sync_levels(*parent_chain_, parent_level_);
    manifest.set_synced_as(lock_.status().st_ino);
  }
  manifest.clear_images();
  for (const auto& [name, image] : images_) *manifest.add_images() = image;
  store_io().write(store_io().create(path(names::kManifest)), 0, bytes_of(seal(manifest)));
  uint64_t bytes = 0;
  for (const std::string& name : list_directory(directory_)) {
    if (const auto status = status_of(path(name)); status && S_ISREG(status->st_mode))
      bytes += status->st_size;
  }
  if (durability == Durability::kSync) sync_tree(directory_);
  if (parent_chain_ != nullptr) parent_chain_->check_still_there();
  if (mode_ == Mode::kCreate) {
    refuse_occupied_destination();
    store_io().rename(directory_, destination_);
  } else {
    store_io().exchange(directory_, destination_);
  }
  moved_away_ = true;
  if (durability == Durability::kSync) store_io().sync(directory_of(destination_));
  // After an exchange the old contents have our name, and may go now that the new ones are durable.
  moved_away_ = mode_ == Mode::kCreate;
  if (mode_ == Mode::kCreate) lock_ = {};
  return bytes;
}

void sync_levels(const Chain& chain, size_t first) {
  std::set<std::string> folders;
  for (size_t index = first; index < chain.depth(); ++index) {
    const Level& level = chain.level(index);
    // A writer may have died between its rename and the sync of the folder.
    folders.insert(directory_of(level.directory()));
    if (level.manifest().synced_as() == File::open(level.directory()).status().st_ino) break;
    sync_tree(level.directory());
  }
  for (const std::string& folder : folders) store_io().sync(folder);
}

void replace_file(const std::string& path, std::string_view bytes) {
  const std::string partial = path + ".partial";
  store_io().remove(partial);
  store_io().write(store_io().create(partial), 0, bytes_of(bytes));
  store_io().sync(partial);
  store_io().rename(partial, path);
  store_io().sync(directory_of(path));
}

}  // namespace memimg
