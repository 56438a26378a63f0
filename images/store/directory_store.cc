// Reading, locking and maintaining directories. Other files make and remove them.
#include "images/store/directory_store.h"

#include <sys/file.h>
#include <unistd.h>

#include <set>
#include <thread>

#include "images/store/directory_names.h"
#include "images/store/directory_users.h"
#include "images/store/link_file.h"
#include "images/util/directory_locks.h"
#include "images/util/filesystem.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

using namespace std::chrono_literals;

constexpr auto kWaitForReaders = 5s;

bool is_plain_file(const std::string& path, struct stat& status) {
  return lstat(path.c_str(), &status) == 0 && S_ISREG(status.st_mode);
}

void add_entries(const std::string& root, const std::string& folder, const Store::Wanted& wanted,
                 std::vector<FolderEntry>& entries) {
  for (const std::string& last : list_directory(join_path(root, folder))) {
    const std::string name = folder + last;
    const std::string path = join_path(root, name);
    if (!wanted(name)) continue;
    struct stat status {};
    if (lstat(path.c_str(), &status) != 0) fail_errno("cannot examine {}", path);
    entries.push_back({name, status.st_mode, status.st_uid, status.st_gid, modified_ns(status),
                       read_link(path).value_or(""),
                       S_ISREG(status.st_mode) ? blob_at(path, status) : nullptr});
    if (S_ISDIR(status.st_mode)) add_entries(root, name + "/", wanted, entries);
  }
}

// Asks until `is_free`, for as long as `sharing` is willing to wait. `who` is in the way.
void await_free(const std::string& place, Store::Sharing sharing, std::string_view who,
                const std::function<bool()>& is_free) {
  const auto deadline = std::chrono::steady_clock::now() +
                        (sharing == Store::Sharing::kExclusive ? kWaitForReaders : 0s);
  while (!is_free()) {
    if (std::chrono::steady_clock::now() >= deadline)
      fail(ErrorCode::kBusy, "{} is using the chain of {}; try again when it ends", who, place);
    std::this_thread::sleep_for(5ms);
  }
}

void take_lock(const File& directory, Store::Sharing sharing) {
  if (sharing == Store::Sharing::kShared) {
    // Where nobody can lock, nobody can modify either.
    while (lock_directory(directory, LockKind::kShared) == LockOutcome::kBusy)
      std::this_thread::sleep_for(5ms);
    return;
  }
  await_free(directory.path(), sharing, "another command", [&] {
    const LockOutcome outcome = lock_directory(directory, LockKind::kExclusive);
    if (outcome == LockOutcome::kUnsupported) fail_errno("cannot lock {}", directory.path());
    return outcome == LockOutcome::kTaken;
  });
}

// What `look` finds in the directory of a place, even as that is being replaced in steps.
template <typename Look>
auto look_in(const std::string& place, const Look& look) {
  const std::string usual = follow_alias(place);
  if (auto found = look(usual)) return found;
  const std::string now = directory_at(usual);
  auto found = look(now);
  return found || now == usual ? std::move(found) : look(usual);
}

std::shared_ptr<const Blob> open_blob(const std::string& directory, const std::string& name,
                                      Store::Reach reach) {
  std::string path = join_path(directory, name);
  struct stat status {};
  if (reach == Store::Reach::kInside) {
    if (name_of(name) == name && is_plain_file(path, status)) return blob_at(path, status);
    path = resolve_under(directory, name);
    return is_plain_file(path, status) ? blob_at(path, status) : nullptr;
  }
  // Anything but a regular file is refused when it is read.
  return stat(path.c_str(), &status) == 0 ? blob_at(path, status) : nullptr;
}

std::optional<std::string> parent_named_in(const std::string& directory) {
  if (auto target = link_in(directory, names::kParent)) return target;
  // A tool that follows links has put a copy there, and an embedded parent is then there twice.
  const std::string copy = join_path(directory, names::kParent);
  const auto status = status_of(copy);
  if (!status || !S_ISDIR(status->st_mode) || list_directory(copy).empty()) return std::nullopt;
  return status_of(join_path(directory, names::kBase)) ? names::kBase : names::kParent;
}

}  // namespace

std::string DirectoryStore::locate(const std::string& place) const {
  return canonical_path(follow_alias(place));
}

Store::Status DirectoryStore::status(const std::string& place) const {
  const auto status = look_in(place, status_of);
  if (!status) fail_errno("cannot open the checkpoint {}", place);
  if (!S_ISDIR(status->st_mode))
    fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint directory", place);
  if (status_of(join_path(place, kUnfinishedName)))
    fail(ErrorCode::kNotFound, "{} is not finished; wait for its writer, or write it again", place);
  return {modified_ns(*status), status->st_ino};
}

std::vector<std::string> DirectoryStore::list(const std::string& place) const {
  std::set<std::string> names;
  for (std::string& name : list_directory(directory_at(place))) {
    if (auto set_aside = name_set_aside(name)) names.insert(std::move(*set_aside));
    if (!is_removed_but_open(name) && name != kTrashName) names.insert(std::move(name));
  }
  return {names.begin(), names.end()};
}

std::shared_ptr<const Blob> DirectoryStore::open(const std::string& place, const std::string& name,
                                                 Reach reach) const {
  return look_in(place,
                 [&](const std::string& directory) { return open_blob(directory, name, reach); });
}

std::vector<FolderEntry> DirectoryStore::entries(const std::string& place,
                                                 const Wanted& wanted) const {
  std::vector<FolderEntry> found;
  add_entries(directory_at(place), "", wanted, found);
  return found;
}

std::optional<Store::Parent> DirectoryStore::parent(const std::string& place) const {
  const std::optional<std::string> target = look_in(place, parent_named_in);
  if (!target) return std::nullopt;
  if (is_url(*target)) return Parent{*target, std::nullopt};
  try {
    const std::string path = canonical_path(link_destination(follow_alias(place), *target));
    if (look_in(path, status_of)) return Parent{*target, path};
  } catch (const Error&) {
    // Its links loop.
  }
  return Parent{*target, std::nullopt};
}

uint64_t DirectoryStore::used_bytes(const std::string& place) const {
  const std::string directory = directory_at(place);
  uint64_t bytes = 0;
  for (const std::string& name : list(directory)) {
    const auto status = status_of(join_path(directory, name));
    if (status && S_ISREG(status->st_mode)) bytes += allocated_bytes(*status);
  }
  return bytes;
}

Store::Lock DirectoryStore::lock(const std::string& place, Sharing sharing) const {
  const auto open_directory = [](const std::string& path) {
    File directory = File::try_open(path, O_RDONLY | O_DIRECTORY);
    return directory.is_open() ? std::make_shared<File>(std::move(directory)) : nullptr;
  };
  // Another directory may take the place while we wait.
  for (;;) {
    std::shared_ptr<File> directory = look_in(place, open_directory);
    if (!directory) return nullptr;
    take_lock(*directory, sharing);
    if (directory->is_still_at_its_path()) return directory;
  }
}

void DirectoryStore::await_other_programs(const std::vector<std::string>& places,
                                          Sharing sharing) const {
  const std::set<std::string> ours(places.begin(), places.end());
  const auto descends_from_ours = [&](std::string place) {
    for (std::set<std::string> seen; !ours.contains(place);) {
      const std::optional<std::string> above = parent(place).value_or(Parent()).place;
      if (!above || !seen.insert(*above).second) return false;
      place = *above;
    }
    return true;
  };
  await_free(places.front(), sharing, "CRIU or another program", [&] {
    return std::ranges::none_of(paths_open_in_criu(), descends_from_ours) &&
           std::ranges::none_of(places, has_open_pages, directory_at);
  });
}

void DirectoryStore::sync(const std::string& place) {
  sync_tree(directory_at(place), Folders::kOnlyBase);
}

void DirectoryStore::sync_tree(const std::string& directory, Folders folders) {
  std::vector<std::string> files;
  for (const std::string& name : list(directory)) {
    const std::string path = join_path(directory, name);
    struct stat status {};
    if (lstat(path.c_str(), &status) != 0) continue;
    if (S_ISDIR(status.st_mode)) {
      if (folders == Folders::kAll || name == names::kBase) sync_tree(path, folders);
    } else if (S_ISREG(status.st_mode)) {
      // Starting all the writes first lets one journal commit serve every file.
      sync_file_range(File::open(path).descriptor(), 0, 0, SYNC_FILE_RANGE_WRITE);
      files.push_back(path);
    }
  }
  for (const std::string& path : files) flush(path);
  flush(directory);
}

void DirectoryStore::replace(const std::string& place, const std::string& name,
                             std::string_view bytes) {
  const std::string path = join_path(directory_at(place), name);
  const std::string partial = path + ".partial";
  unlink(partial);
  write_file(partial, bytes);
  flush(partial);
  rename(partial, path);
  flush(directory_of(path));
}

void DirectoryStore::check_can_punch(const std::string& place, const std::string& name) {
  const std::string path = join_path(directory_at(place), name);
  if (read_link(path)) {
    fail(ErrorCode::kUnsupported,
         "{} is a link to another checkpoint's file, which dedup would damage; copy it", path);
  }
  const auto fail_no_holes = [&] {
    fail(ErrorCode::kUnsupported, "the filesystem of {} cannot make holes in files; prune instead",
         path);
  };
  if (!abilities_of(directory_of(directory_of(path))).edits_files) fail_no_holes();
  const File file = File::open(path, O_RDWR | O_NOFOLLOW);
  if (file.status().st_nlink > 1) {
    fail(ErrorCode::kUnsupported,
         "{} has other hard links, which dedup would damage; remove them or copy it", file.path());
  }
  if (flock(file.descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
    fail(ErrorCode::kBusy, "another command is using {}; try again when it ends", file.path());
  // Past its end, there is nothing to lose.
  if (fallocate(file.descriptor(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                static_cast<off_t>(file.size()), 1) != 0)
    fail_no_holes();
}

uint64_t DirectoryStore::punch(const std::string& place, const std::string& name,
                               const RangeSet& holes) {
  const File file = File::open(join_path(directory_at(place), name), O_RDWR | O_NOFOLLOW);
  const uint64_t before = allocated_bytes(file.status());
  for (const Range& range : holes) {
    if (!file.data_ranges(range).empty()) punch_hole(file, range);
  }
  return before - std::min(before, allocated_bytes(file.status()));
}

Store::Lock DirectoryStore::claim(const std::string& folder) {
  make_directories(folder);
  File directory = File::open(folder, O_RDONLY | O_DIRECTORY);
  if (lock_directory(directory, LockKind::kExclusive) == LockOutcome::kBusy) return nullptr;
  // A writer that was copying a checkpoint into place may have died.
  for (const std::string& entry : list_directory(folder)) {
    const auto name = between(entry, ".", ".partial");
    if (!name || !parse_number(*name)) continue;
    const std::string place = join_path(folder, std::string(*name));
    sweep(place);
    rmdir(place.c_str());
  }
  return std::make_shared<File>(std::move(directory));
}

void DirectoryStore::set_alias(const std::string& folder, const std::string& alias,
                               const std::string& name) {
  const std::string path = join_path(folder, alias);
  const std::string written = abilities_of(folder).renames_files ? partial_path(path) : path;
  struct stat status {};
  lstat(written.c_str(), &status) == 0 && S_ISDIR(status.st_mode) && written != path
      ? discard(written)
      : unlink(written);
  write_link(name, written);
  if (written != path) rename(written, path);
  if (const std::string stale = link_file_names(path).back(); status_of(stale)) unlink(stale);
}

}  // namespace memimg
