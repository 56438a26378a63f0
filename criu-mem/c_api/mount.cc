#include <memimg/mount.h>

#include "criu-mem/c_api/handle.h"

using namespace memimg;
using namespace memimg::c_api;

memimg_status memimg_serve_mount(const memimg_snapshot* snapshot, int32_t pid,
                                 const char* directory, const memimg_mount_options* options) {
  return guarded([&] {
    const memimg_mount_options given = read_options(options, MEMIMG_CORE_ALL | MEMIMG_CORE_SALVAGE);
    MountOptions how;
    how.pid = pid;
    how.all = (given.flags & MEMIMG_CORE_ALL) != 0;
    how.salvage = (given.flags & MEMIMG_CORE_SALVAGE) != 0;
    how.progress = progress_of(given);
    how.on_mounted = [&](const std::optional<std::string>& program) {
      if (given.on_mounted != nullptr)
        given.on_mounted(given.context, program ? program->c_str() : nullptr);
    };
    how.on_warning = [&](const std::string& message) {
      if (given.on_warning != nullptr) given.on_warning(given.context, message.c_str());
    };
    serve_mount(snapshot_of(snapshot), required(directory), how);
  });
}
