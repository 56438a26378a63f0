#include "criu-mem/files/bundle.h"

#include <set>

#include "images/util/path.h"

namespace memimg {

bool is_container(const Bundle& bundle) {
  return bundle.store->open(bundle.place, "config.dump", Store::Reach::kInside) ||
         bundle.store->open(bundle.place, "spec.dump", Store::Reach::kInside);
}

void fail_without_images(const std::string& place) {
  fail(ErrorCode::kNotFound,
       "{} describes a container, but has none of CRIU's images in {}/; if CRIU's configuration, "
       "such as /etc/criu/runc.conf, sets images-dir, give that directory",
       place, kImagesFolder);
}

std::vector<FolderEntry> list_members(const Bundle& bundle, const std::vector<std::string>& levels,
                                      Members which) {
  static const std::set<std::string, std::less<>> kKnown{
      "artifacts",      "bind.mounts",
      "checkpoint",     "config.dump",
      "container.log",  "ctr.log",
      "deleted.files",  "devshm-checkpoint.tar",
      "dump.log",       "io.kubernetes.cri-o.LogPath",
      "network.status", "rootfs-diff.tar",
      "spec.dump",      "stats-dump",
      "status",         "status.dump",
      "volumes"};
  const std::string images = join_path(bundle.place, kImagesFolder);
  return bundle.store->entries(bundle.place, [&](const std::string& name) {
    const std::string path = join_path(bundle.place, name);
    if (which == Members::kKnown && !kKnown.contains(name.substr(0, name.find('/')))) return false;
    if (path != images && std::ranges::count(levels, path) > 0) return false;
    return directory_of(path) != levels.front() ||
           (name_of(path) != names::kParent &&
            !bundle.store->open(levels.front(), name_of(path), Store::Reach::kInside));
  });
}

}  // namespace memimg
