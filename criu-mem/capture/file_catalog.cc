#include "criu-mem/capture/file_catalog.h"

#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/mapped_files.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// A path that leads to the mapped file. Those that outlive the process come first.
std::string find_path(int tid, const Area& area, const std::optional<struct stat>& mapped) {
  const auto leads_there = [&](const std::string& path) {
    const auto status = status_of(path);
    // Some filesystems give maps another device number than they give stat.
    return status && (mapped ? same_inode(*status, *mapped) : status->st_ino == area.inode);
  };
  if (area.name.starts_with('/')) {
    for (const std::string& path : {area.name, proc_path(tid, "root") + area.name}) {
      if (leads_there(path)) return path;
    }
  }
  return {};
}

// Without the right to follow map_files, an unlinked file is within reach only if it is held open.
std::string find_open_descriptor(int tid, const Area& area) {
  std::vector<std::string> candidates{proc_path(tid, "exe")};
  for (const std::string& name : list_directory(proc_path(tid, "fd")))
    candidates.push_back(proc_path(tid, "fd/" + name));
  for (const std::string& path : candidates) {
    if (read_link(path) != area.name) continue;
    if (const auto status = status_of(path); status && status->st_ino == area.inode) return path;
  }
  return {};
}

void look_inside(LiveFile& file) {
  const File opened = File::try_open(file.path);
  if (!opened.is_open()) {
    file.path.clear();
    return;
  }
  struct statfs filesystem {};
  fstatfs(opened.descriptor(), &filesystem);
  file.in_memory = filesystem.f_type == TMPFS_MAGIC || filesystem.f_type == HUGETLBFS_MAGIC;
  struct statx extended {};
  statx(opened.descriptor(), "", AT_EMPTY_PATH, 0, &extended);
  file.is_dax = (extended.stx_attributes & STATX_ATTR_DAX) != 0;

  const ReadSome read = reader_of(opened);
  std::string page = read(0, getpagesize());
  file.is_elf = has_elf_magic(page);
  if (file.is_elf) file.description.build_id = build_id_of(read);
  const bool has_name = file.description.kind == MappingKind::kFile;
  if (has_name && !page.empty() && (file.is_elf || (file.status.st_mode & 0111))) {
    page.resize(getpagesize());
    file.first_page = std::move(page);
  }
}

LiveFile examine(int tid, const Area& area) {
  LiveFile file;
  MappedFile& description = file.description;
  description.path = area.name;
  const std::string through_target = proc_path(tid, area.map_files_name());
  const auto mapped = status_of(through_target);
  file.path = find_path(tid, area, mapped);
  if (area.name.starts_with("[anon_shmem:")) {
    description.kind = MappingKind::kSharedAnonymous;
  } else if (!area.name.starts_with('/')) {
    description.kind = MappingKind::kDevice;
  } else if (file.path.empty() && area.name.ends_with(kDeletedSuffix)) {
    description.path.resize(area.name.size() - kDeletedSuffix.size());
    description.kind = kind_of_unlinked(description.path);
  }
  if (description.kind == MappingKind::kDevice) return file;

  if (file.path.empty()) file.path = mapped ? through_target : find_open_descriptor(tid, area);
  const auto status = status_of(file.path);
  if (!status) {
    file.path.clear();
  } else if (!S_ISREG(status->st_mode)) {
    description.kind = MappingKind::kDevice;
  } else {
    file.status = *status;
    description.size = status->st_size;
    description.modified_ns = modified_ns(*status);
    look_inside(file);
  }
  return file;
}

bool is_unchanged(const LiveFile& file) {
  if (file.description.kind == MappingKind::kDevice) return true;
  const auto now = status_of(file.path);
  return now && same_inode(*now, file.status) && now->st_size == file.status.st_size &&
         modified_ns(*now) == modified_ns(file.status);
}

}  // namespace

std::string FileCatalog::scope_of(int tid, const Area& area) {
  if (area.name.starts_with("/SYSV")) {
    // A segment stays attached when its process changes namespace, so its handle is the better
    // guide.
    alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> bytes{};
    auto* handle = reinterpret_cast<file_handle*>(bytes.data());
    handle->handle_bytes = MAX_HANDLE_SZ;
    int mount = 0;
    const bool known = name_to_handle_at(AT_FDCWD, proc_path(tid, area.map_files_name()).c_str(),
                                         handle, &mount, AT_SYMLINK_FOLLOW) == 0;
    return known ? std::string(bytes.begin(), bytes.end())
                 : read_link(proc_path(tid, "ns/ipc")).value_or("");
  }
  if (!area.name.starts_with('/') || area.name.ends_with(kDeletedSuffix)) return {};
  const auto [entry, is_new] = mount_namespaces_.try_emplace(tid);
  if (is_new) entry->second = read_link(proc_path(tid, "ns/mnt")).value_or("");
  return entry->second;
}

const LiveFile& FileCatalog::find(int tid, const Area& area) {
  const Key key{area.device, area.inode,
                area.name.starts_with("[anon_shmem:") ? "/dev/zero (deleted)" : area.name,
                scope_of(tid, area)};
  const auto [entry, is_new] = files_.try_emplace(key);
  if (checked_.insert(key).second && (is_new || !is_unchanged(entry->second)))
    entry->second = examine(tid, area);
  return entry->second;
}

}  // namespace memimg
