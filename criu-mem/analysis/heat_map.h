#pragma once

#include "criu-mem/model/activity.h"

namespace memimg {

// How much changed, by address and level. The address axis has only the pages that changed after
// the oldest level, side by side, because an address space is mostly empty or at rest.
class HeatMap {
 public:
  struct Row {
    Address start;
    std::string mapping;         // The name of the one that `start` was last in.
    std::vector<float> changed;  // For each column, the share of the row's pages.
  };

  // Levels come oldest first.
  void add(const Activity& activity);
  // In address order. Where there are more levels than columns, a column has their mean.
  std::vector<Row> rows(size_t most_rows, size_t columns, uint64_t page_size) const;

 private:
  struct Named {
    Range range;
    std::string name;
  };

  std::string name_at(Address address) const;

  std::vector<RangeSet> changed_;
  std::vector<Named> names_;  // Of mappings with changes, in the order that they were seen.
};

}  // namespace memimg
