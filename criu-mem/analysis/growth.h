#pragma once

#include <map>

#include "criu-mem/model/activity.h"

namespace memimg {

// The sizes of a process's mappings over the levels of a chain.
//
// A mapping grows, splits, merges and moves, so what is followed is a series: all the mappings with
// one name, or nameless ones that overlap from one level to the next.
class Growth {
 public:
  struct Size {
    int64_t mapped = 0;
    int64_t held = 0;

    Size operator+(Size other) const { return {mapped + other.mapped, held + other.held}; }
    Size operator-(Size other) const { return {mapped - other.mapped, held - other.held}; }
    bool operator==(const Size&) const = default;
  };
  struct Series {
    std::string name;                     // A mapping's, or else its kind.
    Range range;                          // Of its largest mapping, when it was last seen.
    std::map<size_t, Size> changes = {};  // By level, from 0 for the oldest.

    // One for each of the first `levels`.
    std::vector<Size> sizes(size_t levels) const;
    // From the oldest level to the newest.
    Size growth() const;
    Size last() const;
  };

  // Levels come oldest first.
  void add(const Activity& activity);
  // Those that grew most are first.
  std::vector<Series> finish() &&;

 private:
  struct Followed {
    Range range;
    size_t series;
  };

  size_t start_series(const Mapping& mapping);
  size_t root_of(size_t series);
  std::vector<size_t> follow(std::span<const Mapping> mappings);
  void join(size_t first, size_t second) { joined_to_[root_of(second)] = root_of(first); }

  size_t level_ = 0;
  std::vector<Series> series_;
  std::vector<size_t> joined_to_;  // For each series: itself, or one that it is part of.
  std::map<std::string, size_t> named_;
  std::vector<Followed> nameless_;  // As of the last level, as is the next.
  std::map<size_t, Size> sizes_;
};

}  // namespace memimg
