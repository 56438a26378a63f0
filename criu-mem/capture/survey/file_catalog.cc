#include "criu-mem/capture/survey/file_catalog.h"

#include <sys/sysmacros.h>

#include <future>
#include <thread>

#include "images/util/path.h"
#include "images/util/pulse.h"
#include "images/util/text.h"

namespace memimg {
namespace {

bool is_unchanged(const LiveFile& file, int tid, const Area& area) {
  if (file.description.kind == MappingKind::kDevice) return true;
  // The server may be frozen with the target. Its files are checked by digest when they are used.
  const auto now =
      file.is_remote ? cached_status_of(proc_path(tid, area.map_files_name())).value_or(file.status)
                     : status_of(file.path);
  return now && same_inode(*now, file.status) && now->st_size == file.status.st_size &&
         modified_ns(*now) == modified_ns(file.status) &&
         changed_ns(*now) == changed_ns(file.status);
}

}  // namespace

void FileCatalog::refresh(Phase phase) {
  phase_ = phase;
  digest_bytes_ = digest_all_                 ? UINT64_MAX
                  : phase == Phase::kInFreeze ? kSmallFileBytes
                                              : kDigestBytes;
  std::erase_if(files_, [&](const auto& entry) { return !checked_.contains(entry.first); });
  checked_.clear();
  mount_namespaces_.clear();
  leases_ = std::make_shared<Leases>();
}

void FileCatalog::let_files_go() {
  for (auto& [key, file] : files_) file.held = nullptr;
  held_ = 0;
  silent_devices_.clear();
}

// FUSE and network filesystems have no device of their own. Their files are examined on a thread
// that can be left behind.
LiveFile FileCatalog::examine_with_a_bound(const FileQuery& query) {
  const Area& area = query.area;
  const std::string_view name = between(area.name, "", kDeletedSuffix).value_or(area.name);
  if (major(area.device) != 0 || !name.starts_with('/') ||
      kind_of_unlinked(name) != MappingKind::kDeletedFile)
    return examine(query);
  if (!silent_devices_.contains(area.device)) {
    const auto pulse = std::make_shared<Pulse>();
    std::packaged_task<LiveFile()> task([pulse, query] {
      const Pulse::Scope at_work(pulse.get());
      return examine(query);
    });
    std::future<LiveFile> result = task.get_future();
    std::thread(std::move(task)).detach();
    do {
      if (result.wait_for(patience_ / Pulse::kChecks) == std::future_status::ready)
        return result.get();
      Pulse::beat();
    } while (!pulse->has_stalled(patience_));
    silent_devices_.insert(area.device);
  }
  LiveFile file;
  file.description.path = name;
  if (name != area.name) file.description.kind = MappingKind::kDeletedFile;
  file.obstacle = "its filesystem does not answer";
  return file;
}

// Asking about leases again would lengthen the freeze.
void FileCatalog::hold_if_needed_in_freeze(LiveFile& file, const Area& area) {
  constexpr size_t kMostHeld = 64;
  const bool is_stored =
      file.description.kind != MappingKind::kFile || file.is_shared_memory_in(area);
  const bool needed = !file.is_remote && (is_stored || file.is_restless());
  if (!needed || !file.leases || file.held || held_ == kMostHeld) return;
  if (File opened = file.open(); opened.is_open()) {
    file.held = std::make_shared<const File>(std::move(opened));
    ++held_;
  }
}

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
  LiveFile& file = entry->second;
  if (!checked_.insert(key).second) return file;
  if (file.leases) file.leases = leases_;
  // A restless file is hashed again, as close to the capture as can be afforded.
  const uint64_t size = file.description.size.value_or(0);
  const bool is_cheap = !file.is_remote && size <= std::min(digest_bytes_, kSmallFileBytes);
  const bool is_due = file.is_restless() && (phase_ == Phase::kBeforeFreeze || is_cheap);
  if (is_new || is_due || !is_unchanged(file, tid, area)) {
    file = examine_with_a_bound({tid, area, leases_, file.held, digest_bytes_});
    if (file.digest) digest_bytes_ -= std::min(digest_bytes_, *file.description.size);
  }
  hold_if_needed_in_freeze(file, area);
  return file;
}

}  // namespace memimg
