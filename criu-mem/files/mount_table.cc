#include "criu-mem/files/mount_table.h"

#include "images/format/framing.h"
#include "images/util/path.h"
#include "proto/mounts.pb.h"

namespace memimg {

MountTable::MountTable(const Blob& image) {
  const auto path_of = [](const std::string& text) { return text == "/" ? "" : text; };
  RawImageReader reader(image, Magic::kMounts);
  for (pb::Mount mount; reader.next(mount);) {
    mounts_.push_back({mount.id(), mount.parent_id(), mount.device(), path_of(mount.root()),
                       path_of(mount.point())});
  }
}

// As the kernel walks: into the first mount on the way, which hides its later siblings.
const MountTable::Mount* MountTable::mount_of(const std::string& path) const {
  constexpr int kMostSteps = 256;
  const Mount* reached = nullptr;
  for (int step = 0; step < kMostSteps; ++step) {
    const Mount* next = nullptr;
    for (const Mount& mount : mounts_) {
      if (&mount == reached || (reached != nullptr && mount.parent_id != reached->id)) continue;
      if (path_below(mount.point, path) &&
          (next == nullptr || mount.point.size() < next->point.size()))
        next = &mount;
    }
    if (next == nullptr) break;
    reached = next;
  }
  return reached == nullptr || reached->point.empty() ? nullptr : reached;
}

}  // namespace memimg
