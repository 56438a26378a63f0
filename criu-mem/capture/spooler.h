#pragma once

#include <map>

#include "criu-mem/model/snapshot_builder.h"
#include "images/runs/spool.h"

namespace memimg {

// The keeper of a private copy of a target's memory: one spool for each page set.
class Spooler {
 public:
  using MakeSpool = std::function<std::shared_ptr<Spool>(const std::string& page_set)>;

  explicit Spooler(MakeSpool make_spool) : make_spool_(std::move(make_spool)) {}
  // In nameless files in `directory`.
  Spooler(const std::string& directory, uint64_t page_size);

  Spool& spool(const std::string& page_set);

  // By page set: the pages that its spool already has as they are.
  using UpToDate = std::map<std::string, RangeSet>;
  // During a freeze: copies the rest of what `data` stores.
  void copy(const SnapshotBuilder& data, const UpToDate& up_to_date, const Progress& progress);
  // After it: points `data` at the copies.
  void redirect(SnapshotBuilder& data);

  // For the writer that made them.
  Spools take_spools() { return std::move(spools_); }

 private:
  MakeSpool make_spool_;
  Spools spools_;
};

}  // namespace memimg
