// Making and removing directories such that each is seen whole or not at all.
#include <sys/file.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "images/store/directory_store.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// In a draft that can be resumed.
constexpr const char* kTokenName = ".memimg-resume";

std::string partial_path(const std::string& place) {
  return fmt::format("{}/.{}.partial", directory_of(place), name_of(place));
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
  return directory.is_still_at_its_path() ? std::move(directory) : File();
}

// In a shared folder, debris could be another user's, or readable by them.
bool can_take_up(const File& directory, const std::string& token) {
  const struct stat status = directory.status();
  if (status.st_uid != geteuid() || (status.st_mode & (S_IRWXG | S_IRWXO)) != 0) return false;
  const File file = File::try_open(join_path(directory.path(), kTokenName), O_RDONLY | O_NOFOLLOW);
  return file.is_open() && file.read_to_end() == token;
}

void refuse_if_occupied(const std::string& place) {
  const auto status = status_of(place);
  if (!status) return;
  if (!S_ISDIR(status->st_mode) || !list_directory(place).empty()) {
    fail(ErrorCode::kInvalidArgument,
         "{} already exists and is not an empty directory; choose another", place);
  }
  if (const auto here = status_of("."); here && same_inode(*here, *status)) {
    fail(ErrorCode::kInvalidArgument,
         "{0} is the current directory, which the checkpoint would replace; use {0}/1", place);
  }
  if (const auto above = status_of(directory_of(place)); above && above->st_dev != status->st_dev) {
    fail(ErrorCode::kInvalidArgument,
         "{0} is a mount point, which cannot be replaced atomically; use {0}/1", place);
  }
}

}  // namespace

class DirectoryStore::DraftFile final : public WritableFile {
 public:
  DraftFile(DirectoryStore& store, File file) : WritableFile(std::move(file)), store_(store) {}

 private:
  void write_piece(const File& file, uint64_t offset, Bytes data) override {
    store_.write(file, offset, data);
  }

  DirectoryStore& store_;
};

class DirectoryStore::DraftDirectory final : public Draft {
 public:
  DraftDirectory(DirectoryStore& store, std::string place, Mode mode,
                 const std::optional<std::string>& token = {})
      : store_(store), place_(std::move(place)), mode_(mode), is_resumable_(token.has_value()) {
    // A place that is merged into may be a mount point.
    const std::string beside = mode == Mode::kMerge ? join_path(place_, "memimg") : place_;
    directory_ = partial_path(beside);
    if (mode == Mode::kCreate) refuse_if_occupied(place_);
    store.make_directories(directory_of(beside));
    if (token) {
      lock_ = try_lock(directory_);
      if (lock_.is_open() && can_take_up(lock_, *token)) return;
      lock_ = {};
    }
    store.sweep(beside);
    if (store.make_directory(directory_)) lock_ = try_lock(directory_);
    if (!lock_.is_open()) {
      fail(ErrorCode::kBusy,
           "another command is writing {}; wait for it or choose another directory", place_);
    }
    if (token) store.write(store.create(path(kTokenName)), 0, bytes_of(*token));
  }

  ~DraftDirectory() override {
    try {
      if (!moved_away_ && !is_resumable_) store_.remove_tree(directory_);
    } catch (const std::exception&) {
      // The next writer sweeps it.
    }
  }

  const std::string& place() const override { return place_; }
  uint64_t instance() const override { return lock_.status().st_ino; }

  uint64_t free_bytes() const override {
    struct statvfs filesystem {};
    if (fstatvfs(lock_.descriptor(), &filesystem) != 0) fail_errno("cannot examine {}", directory_);
    return uint64_t{filesystem.f_bavail} * filesystem.f_frsize;
  }

  uint64_t size() const override {
    uint64_t bytes = 0;
    for (const std::string& name : list_directory(directory_)) {
      if (const auto status = status_of(path(name));
          status && S_ISREG(status->st_mode) && status->st_nlink == 1)
        bytes += status->st_size;
    }
    return bytes;
  }

  std::shared_ptr<WritableBlob> create(const std::string& name) override {
    last_created_ = name;
    if (is_resumable_) {
      if (File file = File::try_open(path(name), O_RDWR | O_NOFOLLOW); file.is_open())
        return std::make_shared<DraftFile>(store_, std::move(file));
      store_.make_directories(directory_of(path(name)));
    }
    return std::make_shared<DraftFile>(store_, store_.create(path(name)));
  }
  bool share(const std::string& name, const std::string& place,
             const std::string& theirs) override {
    if (read_link(join_path(place, theirs))) return false;
    try {
      store_.link(join_path(place, theirs), path(name));
      return true;
    } catch (const Error&) {
      return false;  // It is on another filesystem, or on one with no links.
    }
  }
  void truncate(const std::string& name, uint64_t size) override {
    store_.truncate(File::open(path(name), O_WRONLY), size);
  }
  void rename(const std::string& from, const std::string& to) override {
    store_.rename(path(from), path(to));
  }
  void remove(const std::string& name) override { store_.unlink(path(name)); }

  void set_parent(const std::string& place) override {
    link_parent("", is_url(place) ? place : relative_path(place, place_));
  }
  void set_parent_of(const std::string& inner_folder,
                     const std::string& inner_parent_folder) override {
    link_parent(inner_folder, is_url(inner_parent_folder)
                                  ? inner_parent_folder
                                  : relative_path("/" + inner_parent_folder, "/" + inner_folder));
  }

  void embed_parent(const std::string& place, const std::vector<std::string>& blobs) override {
    const std::string base = path(names::kBase);
    store_.make_directory(base);
    for (const std::string& name : blobs)
      store_.link(join_path(place, name), join_path(base, name));
    link_parent("", names::kBase);
  }

  void sync() override { store_.sync(directory_); }

  void publish(Durability durability) override {
    if (mode_ == Mode::kMerge) return merge(durability);
    if (mode_ == Mode::kCreate) {
      refuse_if_occupied(place_);
      if (is_resumable_) {
        store_.unlink(path(kTokenName));
        if (durability == Durability::kSync) store_.flush(directory_);
      }
      store_.rename(directory_, place_);
    } else {
      store_.exchange(directory_, place_);
    }
    moved_away_ = true;
    if (durability == Durability::kSync) store_.flush(directory_of(place_));
    // After an exchange the old contents have our name, and may go now that the new are durable.
    moved_away_ = mode_ == Mode::kCreate;
    if (mode_ == Mode::kCreate) lock_ = {};
  }

 private:
  std::string path(const std::string& name) const { return join_path(directory_, name); }

  void link_parent(const std::string& inner_folder, const std::string& target) {
    const std::string link = join_path(path(inner_folder), names::kParent);
    if (is_resumable_) {
      store_.make_directories(directory_of(link));
      store_.unlink(link);
    }
    store_.write_link(target, link);
  }

  void merge(Durability durability) {
    std::vector<std::string> names = list_directory(directory_);
    std::erase(names, last_created_);
    for (const std::vector<std::string>& step : {names, {last_created_}}) {
      for (const std::string& name : step) store_.rename(path(name), join_path(place_, name));
      if (durability == Durability::kSync) store_.flush(place_);
    }
  }

  DirectoryStore& store_;
  std::string place_;
  std::string directory_;
  Mode mode_;
  bool is_resumable_;
  File lock_;
  std::string last_created_;
  bool moved_away_ = false;
};

std::unique_ptr<Draft> DirectoryStore::begin(const std::string& place, Mode mode) {
  return std::make_unique<DraftDirectory>(*this, locate(place), mode);
}

std::unique_ptr<Draft> DirectoryStore::resume(const std::string& place, const std::string& token) {
  return std::make_unique<DraftDirectory>(*this, locate(place), Mode::kCreate, token);
}

void DirectoryStore::sweep(const std::string& place) {
  const std::string partial = partial_path(place);
  if (const File held = try_lock(partial); held.is_open()) remove_tree(partial);
}

void DirectoryStore::remove(const std::string& place) {
  sweep(place);
  const std::string partial = partial_path(place);
  rename(place, partial);
  flush(directory_of(place));
  remove_tree(partial);
}

}  // namespace memimg
