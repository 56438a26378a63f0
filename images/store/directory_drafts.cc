// Making directories such that each is seen whole or not at all.
#include <sys/statvfs.h>
#include <unistd.h>

#include "images/store/directory_names.h"
#include "images/store/directory_store.h"
#include "images/store/directory_workspace.h"
#include "images/util/filesystem.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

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

std::string stage_prefix() { return fmt::format("memimg-stage-{}-", geteuid()); }

// It follows from the place, so that a draft can be resumed.
std::string stage_path(const std::string& place) {
  const std::string scratch = canonical_path(temporary_directory());
  if (!abilities_of(scratch).edits_files) {
    fail(ErrorCode::kUnsupported,
         "neither {} nor {} is on a filesystem that can edit files; point TMPDIR to a disk", place,
         scratch);
  }
  return fmt::format("{}/{}{}", scratch, stage_prefix(),
                     to_hex(checksum(bytes_of(place)).to_bytes()));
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

// If the place's filesystem cannot edit files or rename directories, the blobs are put together on
// a stage in the temporary directory, and copied when they are published.
class DirectoryStore::DraftDirectory final : public Draft {
 public:
  DraftDirectory(DirectoryStore& store, std::string place, Mode mode,
                 const std::optional<std::string>& token = {})
      : store_(store),
        place_(std::move(place)),
        mode_(mode),
        is_resumable_(token.has_value()),
        partial_(store, partial_path(named_after())) {
    const std::string beside = named_after();
    store.make_directories(directory_of(beside));
    if (mode == Mode::kReplace) store.check_can_replace(directory_of(place_));
    can_ = abilities_of(directory_of(beside));
    const bool is_staged = !can_.edits_files || copies_into_place();
    if (copies_into_place() && !can_.removes_files) {
      fail(ErrorCode::kUnsupported,
           "the filesystem of {} can neither rename a directory nor remove a file; allow one",
           place_);
    }
    const bool is_taken_up = token && !is_staged && partial_.take_up(*token);
    if (!is_taken_up) store.sweep(beside);
    if (mode == Mode::kCreate) refuse_if_occupied(place_);
    if (!is_taken_up) partial_.make(place_, is_staged ? std::nullopt : token);
    if (!is_staged) return;
    stage_.emplace(store, stage_path(place_));
    if (token && stage_->take_up(*token)) return;
    stage_->clear_debris(stage_prefix());
    stage_->make(place_, token);
  }

  const std::string& place() const override { return place_; }
  uint64_t instance() const override { return partial_.directory().status().st_ino; }

  uint64_t free_bytes() const override {
    struct statvfs filesystem {};
    if (fstatvfs(work().directory().descriptor(), &filesystem) != 0)
      fail_errno("cannot examine {}", work().path());
    return uint64_t{filesystem.f_bavail} * filesystem.f_frsize;
  }

  uint64_t size() const override {
    uint64_t bytes = 0;
    for (const std::string& name : store_.list(work().path())) {
      if (const auto status = status_of(path(name));
          status && S_ISREG(status->st_mode) && status->st_nlink <= 1)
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
    const std::string existing = join_path(directory_at(place), theirs);
    return !read_link(existing) && store_.link(existing, path(name));
  }
  void truncate(const std::string& name, uint64_t size) override {
    store_.truncate(File::open(path(name), O_WRONLY), size);
  }
  void rename(const std::string& from, const std::string& to) override {
    store_.rename(path(from), path(to));
  }
  void remove(const std::string& name) override { store_.unlink(path(name)); }

  void set_parent(const std::string& place) override {
    const std::string target = is_url(place) ? place : relative_path(place, place_);
    if (target != names::kParent) link_parent("", target);
  }
  void set_parent_of(const std::string& inner_folder,
                     const std::string& inner_parent_folder) override {
    link_parent(inner_folder, is_url(inner_parent_folder)
                                  ? inner_parent_folder
                                  : relative_path("/" + inner_parent_folder, "/" + inner_folder));
  }

  bool embed_parent(const std::string& place, const std::vector<std::string>& blobs) override {
    store_.make_directory(path(names::kBase));
    for (const std::string& name : blobs) {
      if (share(join_path(names::kBase, name), place, name)) continue;
      store_.discard(path(names::kBase));
      return false;
    }
    link_parent("", names::kBase);
    return true;
  }
  void carry_over(const std::string& inner_folder) override {
    store_.copy_tree(join_path(place_, inner_folder), path(inner_folder));
  }

  void sync() override {
    wants_sync_ = true;
    if (!stage_) store_.sync_tree(work().path(), Folders::kAll);
  }

  void publish(Durability durability) override {
    if (mode_ == Mode::kCreate) refuse_if_occupied(place_);
    // Locks do not reach other machines.
    if (!partial_.directory().is_still_at_its_path())
      fail(ErrorCode::kBusy, "another command took over {}; choose another directory", place_);
    if (is_resumable_) (stage_ ? *stage_ : partial_).forget_token();
    if (copies_into_place()) return copy_into_place(durability);
    if (stage_) deliver(partial_.path());
    if (mode_ == Mode::kMerge) return merge(durability);

    const bool is_swapped = mode_ == Mode::kReplace && store_.exchange(partial_.path(), place_);
    if (mode_ == Mode::kCreate) store_.rename(partial_.path(), place_);
    if (mode_ == Mode::kReplace && !is_swapped) store_.replace_in_steps(partial_.path(), place_);
    partial_.keep();
    if (durability == Durability::kSync) store_.flush(directory_of(place_));
    if (mode_ == Mode::kCreate) return partial_.unlock();
    // The old contents may go now that the new are durable. After a swap they have our name.
    is_swapped ? partial_.abandon() : store_.settle(place_);
  }

 private:
  // A place that is merged into may be a mount point, so its draft is inside it.
  std::string named_after() const {
    return mode_ == Mode::kMerge ? join_path(place_, "memimg") : place_;
  }
  const Workspace& work() const { return stage_ ? *stage_ : partial_; }
  std::string path(const std::string& name) const { return join_path(work().path(), name); }
  bool copies_into_place() const {
    return mode_ == Mode::kMerge ? !can_.renames_files : !can_.renames_directories;
  }

  void link_parent(const std::string& inner_folder, const std::string& target) {
    const std::string link = join_path(path(inner_folder), names::kParent);
    if (is_resumable_) {
      store_.make_directories(directory_of(link));
      store_.unlink(link);
    }
    store_.write_link(target, link);
  }

  // All its names, with the last created last.
  std::vector<std::string> names_in_order() const {
    std::vector<std::string> names = store_.list(work().path());
    std::stable_partition(names.begin(), names.end(),
                          [&](const auto& name) { return name != last_created_; });
    return names;
  }

  void deliver(const std::string& directory) {
    for (const std::string& name : names_in_order()) {
      if (directory == place_ && mode_ == Mode::kMerge) store_.unlink(join_path(place_, name));
      store_.copy_tree(path(name), join_path(directory, name));
    }
    if (wants_sync_) store_.sync_tree(directory, Folders::kAll);
  }

  void copy_into_place(Durability durability) {
    if (mode_ == Mode::kMerge) return deliver(place_);
    const std::string mark = join_path(place_, kUnfinishedName);
    try {
      store_.make_directory(place_);
      store_.write_file(mark, "");
      deliver(place_);
      store_.unlink(mark);
    } catch (const Error&) {
      store_.settle(place_);
      throw;
    }
    if (durability == Durability::kNoSync) return;
    store_.flush(place_);
    store_.flush(directory_of(place_));
  }

  void merge(Durability durability) {
    const std::vector<std::string> names = names_in_order();
    for (const std::string& name : names) {
      const bool is_last = name == names.back() && durability == Durability::kSync;
      if (is_last) store_.flush(place_);
      store_.rename(join_path(partial_.path(), name), join_path(place_, name));
      if (is_last) store_.flush(place_);
    }
  }

  DirectoryStore& store_;
  std::string place_;
  Mode mode_;
  bool is_resumable_;
  Workspace partial_;
  Abilities can_;
  std::optional<Workspace> stage_;
  std::string last_created_;
  bool wants_sync_ = false;
};

std::unique_ptr<Draft> DirectoryStore::begin(const std::string& place, Mode mode) {
  return std::make_unique<DraftDirectory>(*this, locate(place), mode);
}

std::unique_ptr<Draft> DirectoryStore::resume(const std::string& place, const std::string& token) {
  return std::make_unique<DraftDirectory>(*this, locate(place), Mode::kCreate, token);
}

void DirectoryStore::check_can_replace(const std::string& folder) {
  if (abilities_of(folder).renames_directories) return;
  fail(ErrorCode::kUnsupported,
       "the filesystem of {} cannot rename directories, so nothing there can be pruned; {}", folder,
       describe(Remedy::kFlatten));
}

}  // namespace memimg
