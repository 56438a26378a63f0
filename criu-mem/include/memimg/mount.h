// A source as files that other programs read, with nothing copied.
#pragma once

#include <memimg/export.h>
#include <memimg/snapshot.h>

namespace memimg {

struct MountOptions {
  int pid = 0;  // Whose core is named "core", and whose files come first in the sysroot.
  // These two are as in CoreOptions.
  bool all = false;
  bool salvage = false;

  // Called on the caller's thread once the files are there. Other threads serve them meanwhile.
  // `program` is the path of the process's program among them, if it is there.
  std::function<void(const std::optional<std::string>& program)> on_mounted;
  // Hears why a read failed with EIO, and the warnings of each snapshot that is opened. Calls come
  // from any thread, one at a time, and must neither throw nor touch the mount.
  std::function<void(const std::string& message)> on_warning;
  // Once it is mounted, returning false unmounts it, and is no failure.
  Progress progress;
};

// Serves "core", "core.PID", "sysroot/" and "images/" in the empty `directory`, read-only and to
// this user alone. Returns once it is unmounted. Throws kUnsupported if there is no FUSE. It starts
// a helper process, which removes the mount if the caller is killed: do not reap it.
MEMIMG_EXPORT void serve_mount(const Snapshot& snapshot, const std::string& directory,
                               const MountOptions& options = {});

// The same for a source that it opens; a running process is copied. For a folder of checkpoints it
// serves a folder for each, which is open only while it is in use.
MEMIMG_EXPORT void serve_mount(const std::string& source, const std::string& directory,
                               const MountOptions& options = {}, const OpenOptions& open = {});

}  // namespace memimg
