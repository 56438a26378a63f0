#pragma once

#include "criu-mem/capture/survey/address_space.h"
#include "criu-mem/capture/survey/file_catalog.h"

namespace memimg {

// Below this, comparing a shared object in the freeze costs less than tracking it.
inline constexpr uint64_t kLargeObjectBytes = 8 * kMiB;

// Shared memory, and the mappings through which a target can write to it.
struct SharedObject {
  struct View {
    int pid;
    Area area;

    // Between offsets in the object and addresses. What lies outside the area is dropped.
    RangeSet addresses_of(const RangeSet& offsets) const;
    RangeSet offsets_of(const RangeSet& addresses) const;
    Range offsets() const { return Range::of(Address(area.offset), area.range.size()); }
  };

  const LiveFile* file;  // The catalog's, until its next phase but one.
  std::vector<View> views;
  RangeSet captured;  // The offsets that a snapshot wants from those views.

  // The name that a snapshot gives it, unless another object has that.
  std::string page_set() const;
};

// Those with at least kLargeObjectBytes to capture. It is cheap where there is none.
std::vector<SharedObject> find_large_objects(const std::vector<AddressSpace>& spaces,
                                             FileCatalog& catalog, const CaptureOptions& options);

}  // namespace memimg
