#pragma once

#include <optional>
#include <string>
#include <vector>

#include "images/runs/hash.h"
#include "images/util/buffer.h"

namespace memimg {

// A table from a hash to the stored page that has it. There is an entry for every page of a chain,
// so it is flat: a node-based map would take three times the memory.
class PageIndex {
 public:
  struct Place {
    uint32_t origin = 0;  // From add_origin.
    Address address;
  };
  struct Origin {
    uint32_t levels_up = 0;
    std::string page_set;
    uint64_t level_tag = 0;
  };

  uint32_t add_origin(Origin origin);
  const Origin& origin(uint32_t index) const { return origins_[index]; }

  // Where the page already is; if nowhere, remembers `place` for it.
  std::optional<Place> find_or_add(Hash hash, Place place);

 private:
  struct [[gnu::packed]] Slot {
    uint64_t low;
    uint64_t high;
    uint64_t address;
    uint32_t origin;
  };

  Slot& slot_for(Hash hash);
  void grow();

  std::vector<Origin> origins_;
  Buffer slots_;
  size_t used_ = 0;
};

}  // namespace memimg
