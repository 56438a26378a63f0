// Which pages a running process has yet to be given, as it moves and drops its memory.
#pragma once

#include <map>
#include <vector>

#include "images/util/range_set.h"

namespace memimg {

// Owed pages, by the address that the process has them at now.
class OwedPages {
 public:
  struct Piece {
    Range range;
    Address origin;  // Where range.start was in the checkpoint.

    Range original_range() const { return Range::of(origin, range.size()); }
    Piece clipped(Range to) const;
  };

  bool empty() const { return by_end_.empty(); }
  // The first `most_bytes` of those in `range`.
  std::vector<Piece> find(Range range, uint64_t most_bytes = UINT64_MAX) const;
  // Removes and returns those in `range`.
  std::vector<Piece> take(Range range);
  // In place of whatever was owed there.
  void put(const Piece& piece);

 private:
  std::map<Address, Piece> by_end_;
};

// The owed pages of one address space, kept up to date from its userfaultfd's events.
//
// The kernel reports a move or an unmapping after it has happened and its lock is dropped, so one
// thread can report moving pages onto addresses before another reports having left them. So the
// events from a move on are kept until no more are on their way, and then read with hindsight.
class Ledger {
 public:
  struct Event {
    enum class Kind { kDiscard, kUnmap, kMove };
    Kind kind;
    Range range;
    Address to = {};  // Of a move.
  };

  // `mapped` is all that the userfaultfd covers.
  Ledger(RangeSet mapped, const RangeSet& owed);

  void discard(Range range) { add({Event::Kind::kDiscard, range}); }
  void unmap(Range range) { add({Event::Kind::kUnmap, range}); }
  void move(Range from, Address to) { add({Event::Kind::kMove, from, to}); }
  Ledger fork() const;

  bool is_settled() const { return kept_.empty(); }
  // Applies the events that are kept. No event may be on its way.
  void settle();
  // Right only while it is settled.
  OwedPages& owed() { return owed_; }

 private:
  void add(const Event& event);

  RangeSet mapped_;  // As far as events tell: none says that a mapping has grown.
  OwedPages owed_;
  std::vector<Event> kept_;
};

}  // namespace memimg
