#pragma once

#include <atomic>
#include <map>

#include "images/runs/blob.h"
#include "images/util/buffer.h"

namespace memimg {

// A private copy of a page set that can be brought up to date page by page, in any order. It lets
// the slow work, and the sorting that the image format needs, wait until the target runs again.
class Spool final : public Backing {
 public:
  // `known` is what the set held earlier, in a parent checkpoint. Pages that still equal it are
  // not copied.
  Spool(std::shared_ptr<WritableBlob> file, PageHasher hasher, RunMap known);

  enum class OnFault { kThrow, kSkip };
  // Makes the copy of `ranges` equal to `source`. Returns the ranges that it could read.
  RangeSet update(const RunMap& source, const RangeSet& ranges, OnFault on_fault, Meter& meter);

  const RunMap& runs() const { return runs_; }
  const std::shared_ptr<WritableBlob>& file() const { return file_; }

  void read(std::span<const Transfer> transfers) const override;
  void recall_hashes(const PageHasher& hasher, uint64_t offset, std::span<Hash> out) const override;

 private:
  RunMap update_batch(const Batch& batch);

  std::shared_ptr<WritableBlob> file_;
  PageHasher hasher_;
  RunMap runs_;
  uint64_t start_ = 0;  // Pages begin after some room, so that a writer can sort them in place.
  std::atomic<uint64_t> end_ = 0;
  Buffer hashes_;  // One for each page from start_ to end_.
};

// By the name of the page set.
using Spools = std::map<std::string, std::shared_ptr<Spool>>;

}  // namespace memimg
