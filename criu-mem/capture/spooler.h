#pragma once

#include <map>

#include "criu-mem/model/snapshot_data.h"
#include "images/runs/spool.h"

namespace memimg {

// A private copy of a target's memory: one spool for each page set.
class Spooler {
 public:
  using MakeSpool = std::function<std::shared_ptr<Spool>(const std::string& page_set)>;

  explicit Spooler(MakeSpool make_spool) : make_spool_(std::move(make_spool)) {}
  // In nameless files in `directory`.
  Spooler(const std::string& directory, uint64_t page_size);

  Spool& spool(const std::string& page_set);

  // Copies what `data` stores, resumes its target, and points it at the copies. `up_to_date` is
  // empty, or gives for each process the pages that need no reading.
  void absorb(SnapshotData& data, const std::vector<RangeSet>& up_to_date,
              const Progress& progress);

  Spools take_spools() { return std::move(spools_); }

 private:
  MakeSpool make_spool_;
  Spools spools_;
};

}  // namespace memimg
