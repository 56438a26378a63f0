#pragma once

#include "criu-mem/analysis/growth.h"
#include "criu-mem/analysis/heat_map.h"

namespace memimg {

// The sink that pictures a process over the levels of a chain.
class Timeline {
 public:
  // Levels come oldest first, and there must be one.
  void add(const ChainLevel& level, const Activity& activity);
  // One page of HTML, with no script and no link.
  std::string page(const Process& process, uint64_t page_size) &&;

 private:
  std::vector<ChainLevel> levels_;
  std::vector<uint64_t> changed_bytes_;
  Growth growth_;
  HeatMap heat_;
};

}  // namespace memimg
