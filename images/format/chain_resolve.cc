// Flattening a chain's pagemaps into one map of runs.
#include "images/format/chain.h"
#include "images/util/overlay.h"

namespace memimg {

// A pagemap entry that knows its level.
struct Chain::Entry : PagemapEntry {
  const PageFile* file = nullptr;  // For kStored.
  uint64_t skipped = 0;            // Bytes cut from the front of the entry.

  Entry clipped(Range to) const {
    Entry result = *this;
    result.range = range.intersect(to);
    result.skipped += result.range.start - range.start;
    return result;
  }
  // Pages that no level has are kLazy, with the reason in `where`. A gap has no reason.
  static Entry lacking(Range range, MissingReason why) {
    return {{range, Placement::kLazy, static_cast<uint64_t>(why)}};
  }
  static Entry gap(Range range) { return lacking(range, MissingReason::kNone); }
  MissingReason reason() const {
    return placement == Placement::kLazy ? static_cast<MissingReason>(where) : MissingReason::kNone;
  }

  // A level that was rewritten after dedup has no entries for what dedup took, but its children
  // may still leave those pages to it.
  static void add_deduplicated(const RunMap& omitted, Entries& entries) {
    const RangeSet taken = omitted.ranges(MissingReason::kDeduplicated);
    if (taken.empty()) return;
    RangeSet listed;
    for (const Entry& entry : entries) listed.add(entry.range);
    for (const Range& range : taken - listed)
      entries.push_back(lacking(range, MissingReason::kDeduplicated));
    std::ranges::sort(entries, {}, [](const Entry& entry) { return entry.range.start; });
  }

  // What `range` is in `entries`, with gaps made explicit. `from` is a cursor for ascending calls.
  static void cut(const Entries& entries, Entries::const_iterator& from, Range range,
                  Entries& out) {
    while (from != entries.end() && from->range.end <= range.start) ++from;
    for (auto at = from; at != entries.end() && at->range.start < range.end; ++at) {
      if (range.start < at->range.start) out.push_back(gap({range.start, at->range.start}));
      out.push_back(at->clipped(range));
      range.start = out.back().range.end;
    }
    if (!range.empty()) out.push_back(gap(range));
  }

  // What a level settles by itself: all but what it leaves to its parent. Between its entries that
  // is `unlisted`.
  static Entries settled_by(const Entries& level, Entry unlisted) {
    Entries settled;
    unlisted.range.start = Address(0);
    for (const Entry& entry : level) {
      unlisted.range.end = entry.range.start;
      if (!unlisted.range.empty()) settled.push_back(unlisted);
      if (entry.placement != Placement::kInParent) settled.push_back(entry);
      unlisted.range.start = entry.range.end;
    }
    unlisted.range.end = Range::everything().end;
    if (!unlisted.range.empty()) settled.push_back(unlisted);
    return {settled.begin(), settled.end()};  // With no room to spare.
  }
};

Chain::Entries Chain::load(size_t level, const std::string& page_set, RunMap* omitted) {
  Entries entries;
  if (level >= depth() || !this->level(level).has(names::pagemap(page_set))) return entries;
  try {
    OpenPageSet set = open_page_set(level, page_set);
    entries.reserve(set.pagemap.entries.size());
    for (PagemapEntry listed : set.pagemap.entries) {
      if (listed.placement == Placement::kShared) {
        references_.emplace_back(set.pagemap.references[listed.where], level);
        listed.where = references_.size() - 1;
      }
      entries.push_back(listed.placement == Placement::kLazy
                            ? Entry::lacking(listed.range, MissingReason::kLazy)
                            : Entry{listed, &set.file});
    }
    Entry::add_deduplicated(set.pagemap.omitted, entries);
    if (omitted != nullptr) *omitted = std::move(set.pagemap.omitted);
  } catch (const Error&) {
    if (access_ != Access::kSalvage) throw;
    entries = {Entry::gap(Range::everything())};
  }
  return entries;
}

Run Chain::unresolved(Range range, const std::string& page_set) const {
  if (access_ == Access::kSalvage) {
    return Run::missing(
        range, is_parent_unreachable_ ? MissingReason::kUnreadable : MissingReason::kDamaged);
  }
  if (broken_link_) fail_broken_link();
  fail(ErrorCode::kCorrupt,
       "{} leaves the page at {} to a parent that lacks it; check the `parent` links",
       level(0).path(names::pagemap(page_set)), range.start);
}

// Returns runs for the kShared entries. Lookups are grouped by level and set, so that each pagemap
// is parsed once.
RunMap Chain::follow_references(const Entries& entries) {
  struct Lookup {
    Range range;  // In the set that is looked at.
    Address home;
    bool must_be_stored;  // A reference within one level may not lead to another, or it could loop.
  };
  std::map<std::pair<size_t, std::string>, std::vector<Lookup>> lookups;
  const auto follow = [&](const Entry& entry, Address home) {
    const auto& [reference, from] = references_[entry.where];
    size_t there = from + reference.levels_up;
    if (there != from && there < depth() && level(there).tag() != reference.level_tag)
      there = depth();
    lookups[{there, reference.page_set}].push_back(
        {Range::of(reference.address + entry.skipped, entry.range.size()), home,
         reference.levels_up == 0});
  };
  for (const Entry& entry : entries) {
    if (entry.placement == Placement::kShared) follow(entry, entry.range.start);
  }
  std::vector<Run> found;
  while (!lookups.empty()) {
    const auto group = lookups.extract(lookups.begin());
    const auto& [level, page_set] = group.key();
    const Entries there = load(level, page_set, nullptr);
    for (const Lookup& lookup : group.mapped()) {
      Entries parts;
      auto cursor = there.begin() + (overlapping(there, lookup.range).data() - there.data());
      Entry::cut(there, cursor, lookup.range, parts);
      for (const Entry& part : parts) {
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

RunMap Chain::to_runs(const Entries& entries, const std::string& page_set, const RunMap* parent) {
  const RunMap shared = follow_references(entries);
  references_.clear();
  RunMap runs;
  runs.reserve(entries.size() + (parent != nullptr ? parent->size() : 0));
  for (const Entry& entry : entries) {
    if (entry.placement == Placement::kStored) {
      entry.file->add_run(entry.range, entry.where + entry.skipped, runs);
    } else if (entry.placement == Placement::kShared) {
      runs.add_from(shared, entry.range, entry.range.start);
    } else if (entry.placement == Placement::kInParent && parent != nullptr) {
      runs.add_from(*parent, entry.range, entry.range.start);
    } else if (entry.reason() != MissingReason::kNone) {
      runs.add(Run::missing(entry.range, entry.reason()));
    } else {
      runs.add(unresolved(entry.range, page_set));
    }
  }
  return runs;
}

RunMap Chain::flatten(size_t level, const std::string& page_set, RunMap& omitted) {
  // What the newest level does not list is no memory at all. No other entry is left in a parent.
  const Entry not_memory{{{}, Placement::kInParent}};
  Overlay<Entry> overlay;
  for (size_t older = level;; ++older) {
    const Entries listed = load(older, page_set, older == level ? &omitted : nullptr);
    overlay.put_below(Entry::settled_by(listed, older == level ? not_memory : Entry::gap({})));
    if (std::ranges::count(listed, Placement::kInParent, &Entry::placement) == 0) break;
  }
  Entries entries = std::move(overlay).flatten();
  std::erase_if(entries,
                [](const Entry& entry) { return entry.placement == Placement::kInParent; });
  return to_runs(entries, page_set, nullptr);
}

RunMap Chain::resolve_at(size_t level, const std::string& page_set) {
  const std::lock_guard guard(mutex_);
  RunMap omitted;
  RunMap runs = flatten(level, page_set, omitted);
  return omitted.empty() ? std::move(runs) : omitted.over(runs);
}

RunMap Chain::move_window(Window& window, size_t level) {
  const std::lock_guard guard(mutex_);
  RunMap omitted;
  if (window.level != level + 1) {
    window.listed = flatten(level, window.page_set, omitted).only(window.pages);
  } else {
    const Entries all = load(level, window.page_set, &omitted);
    const RangeSet inherited = window.listed.ranges();
    Entries inside;
    for (const Range& range : window.pages) {
      for (const Entry& whole : overlapping(all, range)) {
        Entry& entry = inside.emplace_back(whole.clipped(range));
        if (entry.placement == Placement::kInParent && !(RangeSet(entry.range) - inherited).empty())
          entry = Entry::gap(entry.range);
      }
    }
    window.listed = to_runs(inside, window.page_set, &window.listed);
  }
  window.level = level;
  return omitted.only(window.pages).over(window.listed);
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
