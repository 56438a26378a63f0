#include "criu-mem/capture/survey/live_file.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/survey/own_page.h"
#include "criu-mem/model/elf_image.h"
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

bool is_leased(const LiveFile& file) {
  return !file.held && file.leases && file.leases->has(file.status.st_ino);
}

// Those whose kernel code stamps a file at each write fault.
bool is_local_disk(uint32_t type) {
  constexpr uint32_t kZfs = 0x2fc12fc1;
  constexpr uint32_t kBcachefs = 0xca451a4e;
  constexpr auto kTypes = std::to_array<uint32_t>(
      {EXT4_SUPER_MAGIC, XFS_SUPER_MAGIC, BTRFS_SUPER_MAGIC, F2FS_SUPER_MAGIC,
       OVERLAYFS_SUPER_MAGIC, SQUASHFS_MAGIC, EROFS_SUPER_MAGIC_V1, kZfs, kBcachefs});
  return std::ranges::count(kTypes, type) > 0;
}

// Whether the kernel has had twice the time that it takes to clean a page.
bool is_past_writeback(const struct stat& status) {
  constexpr int64_t kNsPerCentisecond = 10'000'000;
  static const uint64_t kInterval = read_sysctl("vm/dirty_writeback_centisecs").value_or(0);
  static const uint64_t kExpiry = read_sysctl("vm/dirty_expire_centisecs").value_or(0);
  return kInterval > 0 &&
         now_ns() - changed_ns(status) >
             kCoarsestFileTimeNs +
                 static_cast<int64_t>(2 * (kInterval + kExpiry)) * kNsPerCentisecond;
}

// Nothing where the kernel does not say: before Linux 6.5, or to one who may not write the file.
std::optional<bool> has_dirty_pages(const File& file) {
  const std::array<uint64_t, 2> everything{};
  kernel::CacheCounts counts{};
  if (syscall(kernel::kCachestat, file.descriptor(), &everything, &counts, 0) != 0)
    return std::nullopt;
  return counts.dirty > 0;
}

// An overlay passes this request to the layer that has the file, and memory has no blocks.
bool has_disk_blocks(const File& file) {
  fiemap request{};
  request.fm_length = 1;
  return ioctl(file.descriptor(), FS_IOC_FIEMAP, &request) == 0;
}

bool is_settled(const LiveFile& file, const File& opened) {
  if (now_ns() - changed_ns(file.status) <= kCoarsestFileTimeNs) return false;
  const bool is_old = is_past_writeback(file.status);
  if (is_old && file.is_elf) return true;
  // An overlay has no pages of its own to count.
  if (file.on_overlay) return is_old && has_disk_blocks(opened);
  return !has_dirty_pages(opened).value_or(!is_old);
}

void look_inside(LiveFile& file, const FileQuery& query) {
  File opened = file.open();
  if (!opened.is_open()) {
    if (is_leased(file)) file.obstacle = "opening the file would break a lease on it";
    file.path.clear();
    return;
  }
  struct statfs filesystem {};
  fstatfs(opened.descriptor(), &filesystem);
  const auto type = static_cast<uint32_t>(filesystem.f_type);
  file.in_memory = type == TMPFS_MAGIC || type == HUGETLBFS_MAGIC;
  file.on_overlay = type == OVERLAYFS_SUPER_MAGIC;
  const bool on_disk = is_local_disk(type);
  file.is_remote = !on_disk && !file.in_memory && type != RAMFS_MAGIC;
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
  if (!has_name) return;

  file.on_disk = std::make_shared<FileOnDisk>(file.path, file.status, file.leases);
  file.is_settled = on_disk && is_settled(file, opened);
  if (!file.is_restless() || file.is_shared_memory_in(query.area)) return;
  file.is_overrun = !file.is_remote && !overrun_last_page(opened).empty();
  if (opened.size() <= query.most_to_digest) file.digest = checksum(opened);
}

}  // namespace

File LiveFile::open() const {
  if (held) return File::duplicate(held->descriptor(), path);
  if (path.empty() || is_leased(*this)) return {};
  File opened = File::try_open(path);
  return opened.is_open() && same_inode(opened.status(), status) ? std::move(opened) : File();
}

LiveFile examine(const FileQuery& query) {
  const int tid = query.tid;
  const Area& area = query.area;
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
    if (description.kind != MappingKind::kSharedAnonymous && description.kind != MappingKind::kSysV)
      file.leases = query.leases;
    if (query.held && same_inode(query.held->status(), *status)) file.held = query.held;
    look_inside(file, query);
  }
  return file;
}

}  // namespace memimg
