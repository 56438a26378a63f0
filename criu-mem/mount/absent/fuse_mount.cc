// For a build without libfuse.
#include "criu-mem/mount/fuse_mount.h"

namespace memimg {

std::unique_ptr<FuseMount> FuseMount::start(Tree& /*tree*/, const std::string& directory,
                                            const OnFault& /*on_fault*/) {
  fail(ErrorCode::kUnsupported,
       "cannot mount {}: this memimg has no FUSE; build it with MEMIMG_FUSE", directory);
}

}  // namespace memimg
