#pragma once

#include <memimg/checkpoint.h>
#include <memimg/export.h>

namespace memimg {

MEMIMG_EXPORT std::string_view version();

// Whether processes of that machine run, and can be captured, on this one.
MEMIMG_EXPORT bool is_native(Machine machine);

// Something that a kernel or a user may or may not allow.
struct Capability {
  std::string name;
  bool available = false;
  bool required = false;  // Without it, no running process can be captured.
  std::string purpose;
  std::string remedy;  // Empty if it is available.
};

struct HostCheck {
  std::vector<Capability> capabilities;
  TrackerKind tracker = TrackerKind::kHash;  // The best on offer; a target may rule it out.
};

// What this kernel and this user allow. It tries things on the calling process only.
MEMIMG_EXPORT HostCheck check_host();

}  // namespace memimg
