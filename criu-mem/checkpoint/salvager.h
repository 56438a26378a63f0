#pragma once

#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// Reads a checkpoint's pages, to learn which of them cannot be had.
class Salvager {
 public:
  // `data` must outlive it, and gets a warning if a server is out of reach.
  Salvager(SnapshotBuilder& data, const Progress& progress)
      : data_(data), meter_(progress, data.stored_bytes()) {}

  // Returns the stored pages of `runs` that are damaged or out of reach, as missing runs.
  RunMap find_lost(const RunMap& runs);

 private:
  // Nothing if a server is out of reach.
  std::optional<RunMap> find_damage(const RunMap& runs);

  SnapshotBuilder& data_;
  Meter meter_;
  int outages_ = 0;
};

}  // namespace memimg
