#pragma once

#include <map>

#include "criu-mem/model/snapshot_data.h"
#include "images/format/chain.h"
#include "images/runs/spool.h"

namespace memimg {

// A private copy of a target's memory: one spool for each page set.
class Mirror {
 public:
  // In nameless files in `directory`.
  Mirror(std::string directory, uint64_t page_size);
  // In named files in a checkpoint's staging directory, which its writer may take over. Pages equal
  // to those of `parent`, if there is one, are not copied.
  Mirror(std::string directory, PageHasher hasher, std::shared_ptr<Chain> parent);

  Spool& spool(const std::string& page_set);

  // Copies what `data` stores, resumes its target, and points it at the copies. `up_to_date` is
  // empty, or gives for each process the pages that need no reading.
  void absorb(SnapshotData& data, const std::vector<RangeSet>& up_to_date,
              const Progress& progress);

  // Removes the named files that were not taken over.
  void remove_files() const;

 private:
  std::string directory_;
  bool named_;
  PageHasher hasher_;
  std::shared_ptr<Chain> parent_;
  std::map<std::string, std::shared_ptr<Spool>> spools_;
};

}  // namespace memimg
