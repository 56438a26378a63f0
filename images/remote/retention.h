#pragma once

#include <set>

#include "images/remote/catalog.h"
#include "images/remote/seniority.h"

namespace memimg {

// Chooses which of a repository's checkpoints a prune keeps. A checkpoint is known by the pin of
// its newest level, so several names of one count once.
class Retention {
 public:
  void add(const NamedCheckpoint& named);

  // Returns the pins of those that stay: each for which fewer than `keep` others are both known to
  // be newer, and seen to have all their blobs.
  std::set<std::string> choose(Repository& repository, uint64_t keep,
                               std::vector<std::string>& warnings) &&;

 private:
  struct Candidate {
    std::string pin;
    std::string name;  // Any of its names.
    bool was_checked = false;
  };

  void link_predecessors();
  // Looks for the blobs of those that would stay. False if any turned out to be of no use.
  bool check_survivors(Repository& repository, const std::vector<bool>& is_superseded,
                       std::vector<std::string>& warnings);

  std::vector<Candidate> candidates_;
  std::vector<Dating> datings_;  // In the same order.
  std::map<std::string, size_t> index_by_pin_;
  std::map<std::string, std::string> parent_by_pin_;  // For all their levels.
  std::map<std::pair<std::string, uint64_t>, size_t> index_by_series_and_number_;
};

}  // namespace memimg
