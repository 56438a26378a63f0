#include "criu-mem/capture/tracking/tripwire.h"

#include <linux/capability.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>

namespace memimg {
namespace {

constexpr const char* kAttribute = "security.capability";

// Its version, two empty sets of two words each, and the root that it is for.
using Capabilities = std::array<uint32_t, 6>;
constexpr Capabilities kTripwire{VFS_CAP_REVISION_3, 0, 0, 0, 0, UINT32_MAX - 1};

bool attach(const File& object, int flags) {
  return fsetxattr(object.descriptor(), kAttribute, &kTripwire, sizeof kTripwire, flags) == 0;
}

bool trips_on_this_kernel() {
  const File object(memfd_create("memimg-tripwire", MFD_CLOEXEC), "");
  const int file = object.descriptor();
  const auto is_tripped_by = [&](const auto& change) {
    return attach(object, 0) && has_tripwire(object) && change() >= 0 && !has_tripwire(object);
  };
  return is_tripped_by([&] { return pwrite(file, "ab", 2, 0); }) && is_tripped_by([&] {
           return fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, 1);
         }) &&
         is_tripped_by([&] { return ftruncate(file, 1); });
}

}  // namespace

bool set_tripwire(const File& object) {
  static const bool kWorks = trips_on_this_kernel();
  // A memimg that was killed may have left one.
  return kWorks && attach(object, has_tripwire(object) ? 0 : XATTR_CREATE);
}

bool has_tripwire(const File& object) {
  Capabilities found{};
  return fgetxattr(object.descriptor(), kAttribute, &found, sizeof found) == sizeof found &&
         found == kTripwire;
}

void remove_tripwire(const File& object) {
  if (has_tripwire(object)) fremovexattr(object.descriptor(), kAttribute);
}

}  // namespace memimg
