// The one description of memory: sorted runs of addresses, each pointing at where its bytes are.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include <memimg/extent.h>

#include "images/runs/hash.h"
#include "images/util/parallel.h"
#include "images/util/range_set.h"

namespace memimg {

// One part of a read: where in a backing, and where to.
struct Transfer {
  uint64_t offset;
  MutableBytes out;
};

RangeSet offsets_of(std::span<const Transfer> transfers);

// Something that holds bytes: a pages file, a frozen process, a mapped file. Thread-safe.
class Backing {
 public:
  Backing() = default;
  Backing(const Backing&) = delete;
  Backing& operator=(const Backing&) = delete;
  virtual ~Backing() = default;

  // Takes many pieces at once, so that it can serve them in few system calls.
  virtual void read(std::span<const Transfer> transfers) const = 0;
  // Whether a read may wait for a network. If so, expect() lets several of those waits overlap.
  virtual bool is_far() const { return false; }
  // A hint that these offsets are about to be read. It does not wait.
  virtual void expect(const RangeSet& /*offsets*/) const {}
  // The hashes of the pages from `offset` on, if it has them without help from the caller.
  virtual void recall_hashes(const PageHasher& /*hasher*/, uint64_t /*offset*/,
                             std::span<Hash> /*out*/) const {}
  // Equal for backings that hold the same bytes, however they were opened.
  virtual Hash identity() const { return {reinterpret_cast<uintptr_t>(this), 0}; }
};

// A range of addresses, and where its bytes are or why there are none.
struct Run {
  Range range;
  ExtentKind kind = ExtentKind::kMissing;
  MissingReason reason = MissingReason::kNone;
  const Backing* backing = nullptr;  // For kStored and kInFile.
  uint64_t offset = 0;               // Of range.start, in the backing.

  static Run stored(Range range, const Backing& backing, uint64_t offset) {
    return {range, ExtentKind::kStored, MissingReason::kNone, &backing, offset};
  }
  static Run zero(Range range) { return {range, ExtentKind::kZero}; }
  static Run missing(Range range, MissingReason why) { return {range, ExtentKind::kMissing, why}; }

  Run clipped(Range to) const;
  Run moved(Address start) const;
};

// Sorted runs that do not overlap. It does not own the backings.
class RunMap {
 public:
  RunMap() = default;
  explicit RunMap(const Run& run) { add(run); }
  // Each address is its own offset in `backing`.
  static RunMap stored(const RangeSet& ranges, const Backing& backing);
  static RunMap missing(const RangeSet& ranges, MissingReason why);

  // Runs must come in ascending order. One that continues the last is merged with it.
  void add(const Run& run);
  // Growing by doubling would touch twice the memory, and a deep chain has a run for each page.
  void reserve(size_t count);
  // Adds the runs of `source` that lie in `range`, moved so that range.start lands on `to`.
  void add_from(const RunMap& source, Range range, Address to);

  // This map where it has runs, and `below` elsewhere.
  RunMap over(const RunMap& below) const;
  RunMap only(const RangeSet& ranges) const;
  // With the bytes of files counted as stored, for whoever is about to store them.
  RunMap as_stored() const;
  RangeSet ranges() const;
  RangeSet ranges(ExtentKind kind) const;
  RangeSet ranges(MissingReason reason) const;
  // Where both maps point at the very same stored bytes.
  RangeSet identical_to(const RunMap& other) const;
  // Without the detail of backings.
  std::vector<Extent> extents(Range range) const;

  // Throws kMissingMemory, naming the first address that is missing or has no run.
  void read(Address address, MutableBytes out) const;
  void read(const Batch& batch) const;
  // Tells far backings that these addresses are about to be read.
  void expect(const RangeSet& ranges) const;
  // As read, but leaves zeros in such places. For callers that record the gaps themselves.
  void read_padded(const Batch& batch) const;
  // One hash for each page of the batch; unknown ones where a backing cannot recall them.
  std::vector<Hash> recall_hashes(const PageHasher& hasher, std::span<const Range> ranges) const;

  std::span<const Run> in(Range range) const { return overlapping(runs_, range); }
  size_t size() const { return runs_.size(); }
  bool empty() const { return runs_.empty(); }
  std::vector<Run>::const_iterator begin() const { return runs_.begin(); }
  std::vector<Run>::const_iterator end() const { return runs_.end(); }

 private:
  using GapHandler = void(Address, MissingReason, MutableBytes);
  void read(const Batch& batch, GapHandler& on_gap) const;

  std::vector<Run> runs_;
};

// Reads every stored page, and returns those that fail. `on_fault` hears why.
RangeSet find_unreadable(const RunMap& runs, uint64_t page_size, Meter& meter,
                         const std::function<void(Range, const Error&)>& on_fault = {});

}  // namespace memimg
