#include "images/util/filesystem.h"

#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdio>
#include <mutex>

#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

bool varies_by_server(const struct statfs& filesystem) {
  const auto type = static_cast<uint32_t>(filesystem.f_type);
  return type == FUSE_SUPER_MAGIC || type == V9FS_MAGIC;
}

// Does what a spool does. A cache can hide a refusal until the sync.
bool can_edit(const std::string& path, const std::string& other) {
  try {
    const File file = File::open(path, O_RDWR | O_CREAT | O_EXCL);
    const std::string text = "abcd";
    file.write_at(8 * kKiB, bytes_of(text));
    file.write_at(0, bytes_of(text));
    if (fsync(file.descriptor()) != 0 && errno != EINVAL) return false;
    if (rename(path.c_str(), other.c_str()) != 0 || unlink(other.c_str()) != 0) return false;
    file.write_at(2, bytes_of(text));
    file.truncate(5);
    posix_fadvise(file.descriptor(), 0, 0, POSIX_FADV_DONTNEED);
    return file.read_to_end() == "ababc";
  } catch (const Error&) {
    return false;
  }
}

// Some rename a directory only if it is empty.
bool can_rename_directory(const std::string& path, const std::string& other) {
  const bool can = mkdir(path.c_str(), 0700) == 0 && mkdir((path + "/0").c_str(), 0700) == 0 &&
                   rename(path.c_str(), other.c_str()) == 0;
  const std::string& left = can ? other : path;
  rmdir((left + "/0").c_str());
  rmdir(left.c_str());
  return can;
}

// What the names of our trials begin with. A pid follows, which means something only to us.
std::string trial_prefix() {
  const File boot = File::try_open("/proc/sys/kernel/random/boot_id");
  const std::string here =
      (boot.is_open() ? boot.read_to_end() : "") + read_link("/proc/self/ns/pid").value_or("");
  return fmt::format(".memimg-trial-{:x}-", std::hash<std::string>()(here));
}

void remove_dead_trials(const std::string& directory, const std::string& prefix) {
  try {
    for (const std::string& name : list_directory(directory)) {
      std::string_view rest = between(name, prefix, "").value_or("");
      const int pid = parse_number<int>(take_until(rest, '-')).value_or(0);
      if (pid <= 0 || (pid != getpid() && (kill(pid, 0) == 0 || errno != ESRCH))) continue;
      const std::string path = join_path(directory, name);
      if (!read_link(path)) rmdir((path + "/0").c_str());
      std::remove(path.c_str());
    }
  } catch (const Error&) {
    // Not every filesystem can list a directory.
  }
}

std::optional<Abilities> try_out(const std::string& directory) {
  const std::string prefix = trial_prefix();
  remove_dead_trials(directory, prefix);
  const std::string stem = fmt::format("{}/{}{}-{:x}-", directory, prefix, getpid(), now_ns());
  const std::array<std::string, 6> names{stem + "0", stem + "1", stem + "2",
                                         stem + "3", stem + "4", stem + "5"};
  if (!File::try_open(names[0], O_WRONLY | O_CREAT | O_EXCL).is_open()) return std::nullopt;
  Abilities can;
  can.renames_files = rename(names[0].c_str(), names[1].c_str()) == 0;
  can.removes_files = unlink(names[can.renames_files ? 1 : 0].c_str()) == 0;
  can.edits_files = can.renames_files && can.removes_files && can_edit(names[2], names[3]);
  unlink(names[2].c_str());
  unlink(names[3].c_str());
  can.renames_directories = can_rename_directory(names[4], names[5]);
  return can;
}

}  // namespace

Abilities abilities_of(const std::string& directory) {
  struct statfs filesystem {};
  if (statfs(directory.c_str(), &filesystem) != 0 || !varies_by_server(filesystem)) return {};
  const auto status = status_of(directory);
  if (!status) return {};

  struct Answer {
    std::mutex mutex;
    std::pair<dev_t, std::string> directory;
    std::optional<Abilities> abilities;
  };
  static auto* last =
      new Answer;  // Never destroyed: an operation may run in a static's destructor.
  const std::lock_guard lock(last->mutex);
  const std::pair asked(status->st_dev, canonical_path(directory));
  if (!last->abilities || last->directory != asked) {
    last->abilities = try_out(directory);
    last->directory = asked;
  }
  return last->abilities.value_or(Abilities());
}

bool is_served(const File& file) {
  struct statfs filesystem {};
  if (fstatfs(file.descriptor(), &filesystem) != 0) return false;
  const auto type = static_cast<uint32_t>(filesystem.f_type);
  return varies_by_server(filesystem) || type == NFS_SUPER_MAGIC || type == CIFS_SUPER_MAGIC ||
         type == SMB2_SUPER_MAGIC;
}

bool is_removed_but_open(const std::string& name) {
  return name.starts_with(".nfs") || name.starts_with(".fuse_hidden");
}

}  // namespace memimg
