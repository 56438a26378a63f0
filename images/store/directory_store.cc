// Reading, locking and maintaining directories. directory_drafts.cc makes and removes them.
#include "images/store/directory_store.h"

#include <sys/file.h>

#include <set>
#include <thread>

#include "images/store/directory_users.h"
#include "images/store/link_file.h"
#include "images/util/path.h"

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
  const bool exclusive = sharing != Store::Sharing::kShared;
  await_free(directory.path(), sharing, "another command", [&] {
    while (flock(directory.descriptor(), exclusive ? LOCK_EX | LOCK_NB : LOCK_SH) != 0) {
      if (errno == EWOULDBLOCK) return false;
      if (errno == EINTR) continue;
      if (exclusive) fail_errno("cannot lock {}", directory.path());
      break;  // Where nobody can lock, nobody can modify either.
    }
    return true;
  });
}

}  // namespace

std::string DirectoryStore::locate(const std::string& place) const { return canonical_path(place); }

Store::Status DirectoryStore::status(const std::string& place) const {
  const auto status = status_of(place);
  if (!status) fail_errno("cannot open the checkpoint {}", place);
  if (!S_ISDIR(status->st_mode))
    fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint directory", place);
  return {modified_ns(*status), status->st_ino};
}

std::vector<std::string> DirectoryStore::list(const std::string& place) const {
  return list_directory(place);
}

std::shared_ptr<const Blob> DirectoryStore::open(const std::string& place, const std::string& name,
                                                 Reach reach) const {
  std::string path = join_path(place, name);
  struct stat status {};
  if (reach == Reach::kInside) {
    if (name_of(name) == name && is_plain_file(path, status)) return blob_at(path, status);
    path = resolve_under(place, name);
    return is_plain_file(path, status) ? blob_at(path, status) : nullptr;
  }
  // Anything but a regular file is refused when it is read.
  return stat(path.c_str(), &status) == 0 ? blob_at(path, status) : nullptr;
}

std::vector<FolderEntry> DirectoryStore::entries(const std::string& place,
                                                 const Wanted& wanted) const {
  std::vector<FolderEntry> found;
  add_entries(place, "", wanted, found);
  return found;
}

std::optional<Store::Parent> DirectoryStore::parent(const std::string& place) const {
  const std::string link = join_path(place, names::kParent);
  std::optional<std::string> target = read_link(link);
  if (struct stat status{}; !target && is_plain_file(link, status))
    target = link_file_target(*blob_at(link, status));
  if (!target) return std::nullopt;
  const std::string path = target->starts_with('/') ? *target : join_path(place, *target);
  if (is_url(*target) || !status_of(path)) return Parent{*target, std::nullopt};
  return Parent{*target, canonical_path(path)};
}

uint64_t DirectoryStore::used_bytes(const std::string& place) const {
  uint64_t bytes = 0;
  for (const std::string& name : list_directory(place)) {
    const auto status = status_of(join_path(place, name));
    if (status && S_ISREG(status->st_mode)) bytes += allocated_bytes(*status);
  }
  return bytes;
}

Store::Lock DirectoryStore::lock(const std::string& place, Sharing sharing) const {
  // Another directory may take the place while we wait.
  for (;;) {
    File directory = File::try_open(place, O_RDONLY | O_DIRECTORY);
    if (!directory.is_open()) return nullptr;
    take_lock(directory, sharing);
    if (directory.is_still_at_its_path()) return std::make_shared<File>(std::move(directory));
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
           std::ranges::none_of(places, has_open_pages);
  });
}

void DirectoryStore::sync(const std::string& place) {
  std::vector<std::string> files;
  for (const std::string& name : list_directory(place)) {
    const std::string path = join_path(place, name);
    struct stat status {};
    if (lstat(path.c_str(), &status) != 0) continue;
    if (S_ISDIR(status.st_mode)) {
      sync(path);
    } else if (S_ISREG(status.st_mode)) {
      // Starting all the writes first lets one journal commit serve every file.
      sync_file_range(File::open(path).descriptor(), 0, 0, SYNC_FILE_RANGE_WRITE);
      files.push_back(path);
    }
  }
  for (const std::string& path : files) flush(path);
  flush(place);
}

void DirectoryStore::replace(const std::string& place, const std::string& name,
                             std::string_view bytes) {
  const std::string path = join_path(place, name);
  const std::string partial = path + ".partial";
  unlink(partial);
  write(create(partial), 0, bytes_of(bytes));
  flush(partial);
  rename(partial, path);
  flush(place);
}

void DirectoryStore::check_can_punch(const std::string& place, const std::string& name) {
  const File file = File::open(join_path(place, name), O_RDONLY | O_NOFOLLOW);
  if (file.status().st_nlink > 1) {
    fail(ErrorCode::kUnsupported,
         "{} has other hard links, which dedup would damage; remove them or copy it", file.path());
  }
  if (flock(file.descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
    fail(ErrorCode::kBusy, "another command is using {}; try again when it ends", file.path());
}

uint64_t DirectoryStore::punch(const std::string& place, const std::string& name,
                               const RangeSet& holes) {
  const File file = File::open(join_path(place, name), O_RDWR | O_NOFOLLOW);
  const uint64_t before = allocated_bytes(file.status());
  for (const Range& range : holes) {
    if (!file.data_ranges(range).empty()) punch_hole(file, range);
  }
  return before - std::min(before, allocated_bytes(file.status()));
}

Store::Lock DirectoryStore::claim(const std::string& folder) {
  make_directories(folder);
  File directory = File::open(folder, O_RDONLY | O_DIRECTORY);
  if (flock(directory.descriptor(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) return nullptr;
  return std::make_shared<File>(std::move(directory));
}

void DirectoryStore::set_alias(const std::string& folder, const std::string& alias,
                               const std::string& name) {
  const std::string partial = fmt::format("{}/.{}.partial", folder, alias);
  unlink(partial);
  write_link(name, partial);
  rename(partial, join_path(folder, alias));
}

}  // namespace memimg
