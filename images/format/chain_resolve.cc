// Flattening a chain's pagemaps into one map of runs.
#include "images/format/chain.h"
#include "images/util/buffer.h"

namespace memimg {

// A pagemap entry that knows its level.
struct Chain::Piece : PagemapEntry {
  const PageFile* file = nullptr;  // For kStored.
  uint64_t skipped = 0;            // Bytes cut from the front of the entry.

  Piece clipped(Range to) const {
    Piece result = *this;
    result.range = range.intersect(to);
    result.skipped += result.range.start - range.start;
    return result;
  }
  // Pages that no level has are kLazy, with the reason in `where`. A gap has no reason.
  static Piece lacking(Range range, MissingReason why) {
    return {{range, Placement::kLazy, static_cast<uint64_t>(why)}};
  }
  static Piece gap(Range range) { return lacking(range, MissingReason::kNone); }
  MissingReason reason() const {
    return placement == Placement::kLazy ? static_cast<MissingReason>(where) : MissingReason::kNone;
  }

  // A level that was rewritten after dedup has no entries for what dedup took, but its children
  // may still leave those pages to it.
  static void add_deduplicated(const RunMap& omitted, Pieces& pieces) {
    const RangeSet taken = omitted.ranges(MissingReason::kDeduplicated);
    if (taken.empty()) return;
    RangeSet listed;
    for (const Piece& piece : pieces) listed.add(piece.range);
    for (const Range& range : taken - listed)
      pieces.push_back(lacking(range, MissingReason::kDeduplicated));
    std::ranges::sort(pieces, {}, [](const Piece& piece) { return piece.range.start; });
  }

  // What `range` is in `pieces`, with gaps made explicit. `from` is a cursor for ascending calls.
  static void cut(const Pieces& pieces, Pieces::const_iterator& from, Range range, Pieces& out) {
    while (from != pieces.end() && from->range.end <= range.start) ++from;
    for (auto at = from; at != pieces.end() && at->range.start < range.end; ++at) {
      if (range.start < at->range.start) out.push_back(gap({range.start, at->range.start}));
      out.push_back(at->clipped(range));
      range.start = out.back().range.end;
    }
    if (!range.empty()) out.push_back(gap(range));
  }

  // `newer`, with what it leaves to its parent taken from `older`.
  static Pieces inherit(const Pieces& newer, const Pieces& older) {
    Pieces result;
    reserve_to_fill(result, newer.size() + older.size());
    auto cursor = older.begin();
    for (const Piece& piece : newer) {
      if (piece.placement == Placement::kInParent) {
        cut(older, cursor, piece.range, result);
      } else {
        result.push_back(piece);
      }
    }
    return result;
  }
};

Chain::Pieces Chain::load(size_t level, const std::string& page_set, RunMap* omitted) {
  Pieces pieces;
  if (level >= depth() || !this->level(level).has(names::pagemap(page_set))) return pieces;
  try {
    OpenPageSet set = open_page_set(level, page_set);
    pieces.reserve(set.pagemap.entries.size());
    for (PagemapEntry entry : set.pagemap.entries) {
      if (entry.placement == Placement::kShared) {
        references_.emplace_back(set.pagemap.references[entry.where], level);
        entry.where = references_.size() - 1;
      }
      pieces.push_back(entry.placement == Placement::kLazy
                           ? Piece::lacking(entry.range, MissingReason::kLazy)
                           : Piece{entry, &set.file});
    }
    Piece::add_deduplicated(set.pagemap.omitted, pieces);
    if (omitted != nullptr) *omitted = std::move(set.pagemap.omitted);
  } catch (const Error&) {
    if (access_ != Access::kSalvage) throw;
    pieces = {Piece::gap(Range::everything())};
  }
  return pieces;
}

Run Chain::unresolved(Range range, const std::string& page_set) const {
  if (access_ == Access::kSalvage) return Run::missing(range, MissingReason::kDamaged);
  if (broken_link_) throw Error(*broken_link_);
  fail(ErrorCode::kCorrupt,
       "{} leaves the page at {} to a parent that lacks it; check the `parent` links",
       level(0).path(names::pagemap(page_set)), range.start);
}

// Returns runs for the kShared pieces. Lookups are grouped by level and set, so that each pagemap
// is parsed once.
RunMap Chain::follow_references(const Pieces& pieces) {
  struct Lookup {
    Range range;  // In the set that is looked at.
    Address home;
    bool must_be_stored;  // A reference within one level may not lead to another, or it could loop.
  };
  std::map<std::pair<size_t, std::string>, std::vector<Lookup>> lookups;
  const auto follow = [&](const Piece& piece, Address home) {
    const auto& [reference, from] = references_[piece.where];
    size_t there = from + reference.levels_up;
    if (there != from && there < depth() && level(there).tag() != reference.level_tag)
      there = depth();
    lookups[{there, reference.page_set}].push_back(
        {Range::of(reference.address + piece.skipped, piece.range.size()), home,
         reference.levels_up == 0});
  };
  for (const Piece& piece : pieces) {
    if (piece.placement == Placement::kShared) follow(piece, piece.range.start);
  }
  std::vector<Run> found;
  while (!lookups.empty()) {
    const auto group = lookups.extract(lookups.begin());
    const auto& [level, page_set] = group.key();
    const Pieces there = load(level, page_set, nullptr);
    for (const Lookup& lookup : group.mapped()) {
      Pieces parts;
      auto cursor = there.begin() + (overlapping(there, lookup.range).data() - there.data());
      Piece::cut(there, cursor, lookup.range, parts);
      for (const Piece& part : parts) {
        const Range home =
            Range::of(lookup.home + (part.range.start - lookup.range.start), part.range.size());
        if (part.placement == Placement::kStored) {
          RunMap runs;
          part.file->add_run(home, part.where + part.skipped, runs);
          found.insert(found.end(), runs.begin(), runs.end());
        } else if (part.reason() == MissingReason::kDeduplicated) {
          found.push_back(Run::missing(home, part.reason()));
        } else if (lookup.must_be_stored || part.placement == Placement::kLazy) {
          found.push_back(unresolved(home, page_set));
        } else if (part.placement == Placement::kShared) {
          follow(part, home.start);
        } else {
          lookups[{level + 1, page_set}].push_back({part.range, home.start, false});
        }
      }
    }
  }
  std::ranges::sort(found, {}, [](const Run& run) { return run.range.start; });
  RunMap result;
  for (const Run& run : found) result.add(run);
  return result;
}

RunMap Chain::to_runs(const Pieces& pieces, const std::string& page_set, const RunMap* parent) {
  const RunMap shared = follow_references(pieces);
  references_.clear();
  RunMap runs;
  runs.reserve(pieces.size() + (parent != nullptr ? parent->size() : 0));
  for (const Piece& piece : pieces) {
    if (piece.placement == Placement::kStored) {
      piece.file->add_run(piece.range, piece.where + piece.skipped, runs);
    } else if (piece.placement == Placement::kShared) {
      runs.add_from(shared, piece.range, piece.range.start);
    } else if (piece.placement == Placement::kInParent && parent != nullptr) {
      runs.add_from(*parent, piece.range, piece.range.start);
    } else if (piece.reason() != MissingReason::kNone) {
      runs.add(Run::missing(piece.range, piece.reason()));
    } else {
      runs.add(unresolved(piece.range, page_set));
    }
  }
  return runs;
}

RunMap Chain::resolve_at(size_t level, const std::string& page_set) {
  const std::lock_guard guard(mutex_);
  // Levels are merged as in a merge sort, equal spans with each other. Merging each into the result
  // so far would cost depth times entries.
  struct Span {
    Pieces pieces;
    size_t levels;
  };
  std::vector<Span> spans;
  const auto merge_last_two = [&] {
    const Span older = std::move(spans.back());
    spans.pop_back();
    spans.back() = {Piece::inherit(spans.back().pieces, older.pieces),
                    spans.back().levels + older.levels};
  };
  RunMap omitted;
  for (bool needs_parent = true; needs_parent; ++level) {
    spans.push_back({load(level, page_set, spans.empty() ? &omitted : nullptr), 1});
    needs_parent = std::ranges::any_of(spans.back().pieces, [](const Piece& piece) {
      return piece.placement == Placement::kInParent;
    });
    while (spans.size() > 1 && spans.back().levels == spans[spans.size() - 2].levels)
      merge_last_two();
  }
  while (spans.size() > 1) merge_last_two();
  RunMap runs = to_runs(spans[0].pieces, page_set, nullptr);
  return omitted.empty() ? std::move(runs) : omitted.over(runs);
}

const RunMap& Chain::resolve(const std::string& page_set) {
  const std::lock_guard guard(mutex_);
  auto known = resolved_.find(page_set);
  if (known == resolved_.end()) known = resolved_.emplace(page_set, resolve_at(0, page_set)).first;
  return known->second;
}

void Chain::extend(const std::string& child_place) {
  Level child(*store_, store_->locate(child_place));
  for (const std::string& page_set : child.page_sets()) resolve(page_set);
  std::map<std::string, RunMap> before = std::exchange(resolved_, {});
  levels_.push_front({std::move(child), {}});
  for (const std::string& page_set : level(0).page_sets()) {
    RunMap omitted;
    const RunMap runs = to_runs(load(0, page_set, &omitted), page_set, &before[page_set]);
    resolved_[page_set] = omitted.over(runs);
  }
}

}  // namespace memimg
