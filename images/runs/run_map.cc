#include "images/runs/run_map.h"

#include <map>
#include <mutex>

#include "images/util/buffer.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

[[noreturn]] void refuse_gap(Address address, MissingReason reason, MutableBytes /*out*/) {
  fail(ErrorCode::kMissingMemory, "the memory at {} is missing: {}", address, describe(reason));
}

void pad_gap(Address /*address*/, MissingReason /*reason*/, MutableBytes out) {
  std::memset(out.data(), 0, out.size());
}

template <typename Predicate>
RangeSet ranges_where(const RunMap& runs, const Predicate& wanted) {
  RangeSet result;
  for (const Run& run : runs) {
    if (wanted(run)) result.add(run.range);
  }
  return result;
}

}  // namespace

RangeSet offsets_of(std::span<const Transfer> transfers) {
  RangeSet offsets;
  for (const auto& [offset, out] : transfers) offsets.add(Range::of(Address(offset), out.size()));
  return offsets;
}

Run Run::clipped(Range to) const {
  Run result = *this;
  result.range = range.intersect(to);
  if (backing != nullptr) result.offset += result.range.start - range.start;
  return result;
}

Run Run::moved(Address start) const {
  Run result = *this;
  result.range = Range::of(start, range.size());
  return result;
}

RunMap RunMap::stored(const RangeSet& ranges, const Backing& backing) {
  RunMap runs;
  for (const Range& range : ranges) runs.add(Run::stored(range, backing, range.start.value()));
  return runs;
}

RunMap RunMap::missing(const RangeSet& ranges, MissingReason why) {
  RunMap result;
  for (const Range& range : ranges) result.add(Run::missing(range, why));
  return result;
}

void RunMap::add(const Run& run) {
  if (run.range.empty()) return;
  if (!runs_.empty()) {
    Run& last = runs_.back();
    if (run.range.start < last.range.end) {
      fail(ErrorCode::kCorrupt, "the source describes the memory at {} twice", run.range.start);
    }
    if (last.range.end == run.range.start && last.kind == run.kind && last.reason == run.reason &&
        last.backing == run.backing &&
        (run.backing == nullptr || last.offset + last.range.size() == run.offset)) {
      last.range.end = run.range.end;
      return;
    }
  }
  if (runs_.size() >= limits::kRuns) {
    fail(ErrorCode::kCorrupt, "the source cuts its memory into over {} pieces", limits::kRuns);
  }
  runs_.push_back(run);
}

void RunMap::reserve(size_t count) { reserve_to_fill(runs_, count); }

void RunMap::add_from(const RunMap& source, Range range, Address to) {
  for (const Run& run : source.in(range)) {
    const Run part = run.clipped(range);
    add(part.moved(to + (part.range.start - range.start)));
  }
}

RunMap RunMap::over(const RunMap& below) const {
  RunMap result;
  result.reserve(runs_.size() + below.runs_.size());
  auto under = below.begin();
  const auto fill = [&](Range gap) {
    for (; under != below.end() && under->range.start < gap.end; ++under) {
      result.add(under->clipped(gap));
      if (under->range.end > gap.end) break;
    }
  };
  Address done;
  for (const Run& run : runs_) {
    fill({done, run.range.start});
    result.add(run);
    done = run.range.end;
  }
  fill({done, Range::everything().end});
  return result;
}

RunMap RunMap::only(const RangeSet& ranges) const {
  RunMap result;
  for (const Range& range : ranges) result.add_from(*this, range, range.start);
  return result;
}

RunMap RunMap::as_stored() const {
  RunMap result;
  for (Run run : runs_) {
    if (run.kind == ExtentKind::kInFile) run.kind = ExtentKind::kStored;
    result.add(run);
  }
  return result;
}

RangeSet RunMap::ranges() const {
  return ranges_where(*this, [](const Run&) { return true; });
}

RangeSet RunMap::ranges(ExtentKind kind) const {
  return ranges_where(*this, [&](const Run& run) { return run.kind == kind; });
}

RangeSet RunMap::ranges(MissingReason reason) const {
  return ranges_where(*this, [&](const Run& run) { return run.reason == reason; });
}

RangeSet RunMap::identical_to(const RunMap& other) const {
  RangeSet result;
  if (empty()) return result;
  const std::span<const Run> ours = runs_;
  const std::span<const Run> theirs = other.in({ours.front().range.start, ours.back().range.end});
  for (auto a = ours.begin(), b = theirs.begin(); a != ours.end() && b != theirs.end();) {
    const Range both = a->range.intersect(b->range);
    if (!both.empty() && a->backing != nullptr && b->backing != nullptr &&
        a->clipped(both).offset == b->clipped(both).offset &&
        a->backing->identity() == b->backing->identity()) {
      result.add(both);
    }
    ++(a->range.end < b->range.end ? a : b);
  }
  return result;
}

std::vector<Extent> RunMap::extents(Range range) const {
  std::vector<Extent> result;
  for (const Run& run : in(range)) {
    const Range part = run.range.intersect(range);
    if (!result.empty() && result.back().range.end == part.start &&
        result.back().kind == run.kind && result.back().reason == run.reason) {
      result.back().range.end = part.end;
    } else {
      result.push_back({part, run.kind, run.reason});
    }
  }
  return result;
}

void RunMap::read(Address address, MutableBytes out) const {
  if (out.size() > Range::everything().end - address) {
    refuse_gap(Range::everything().end, MissingReason::kNotMapped, out);
  }
  const Range range = Range::of(address, out.size());
  const std::span<const Run> runs = in(range);
  // The usual small read needs no lists.
  if (runs.size() == 1 && runs[0].backing != nullptr && runs[0].range.intersect(range) == range) {
    const Transfer transfer{runs[0].clipped(range).offset, out};
    runs[0].backing->read({&transfer, 1});
  } else {
    read({0, {&range, 1}, out}, refuse_gap);
  }
}

void RunMap::expect(const RangeSet& ranges) const {
  std::map<const Backing*, std::vector<Range>> offsets;
  for (const Range& range : ranges) {
    for (const Run& whole : in(range)) {
      const Run run = whole.clipped(range);
      if (run.backing != nullptr && run.backing->is_far())
        offsets[run.backing].push_back(Range::of(Address(run.offset), run.range.size()));
    }
  }
  for (auto& [backing, wanted] : offsets) backing->expect(RangeSet(std::move(wanted)));
}

void RunMap::read(const Batch& batch) const { read(batch, refuse_gap); }
void RunMap::read_padded(const Batch& batch) const { read(batch, pad_gap); }

void RunMap::read(const Batch& batch, GapHandler& on_gap) const {
  std::vector<std::pair<const Backing*, Transfer>> wanted;
  batch.for_each_range([&](Range range, MutableBytes out) {
    const auto part_of = [&](Range part) {
      return out.subspan(part.start - range.start, part.size());
    };
    Address done = range.start;
    const auto skip_to = [&](Address end) {
      if (done < end) on_gap(done, MissingReason::kNotMapped, part_of({done, end}));
    };
    for (const Run& whole : in(range)) {
      const Run run = whole.clipped(range);
      skip_to(run.range.start);
      if (run.backing != nullptr) {
        wanted.push_back({run.backing, {run.offset, part_of(run.range)}});
      } else {
        (run.kind == ExtentKind::kZero ? pad_gap : on_gap)(run.range.start, run.reason,
                                                           part_of(run.range));
      }
      done = run.range.end;
    }
    skip_to(range.end);
  });
  std::ranges::sort(wanted, [](const auto& a, const auto& b) {
    return a.first != b.first ? std::less()(a.first, b.first) : a.second.offset < b.second.offset;
  });
  std::vector<Transfer> transfers;
  std::vector<std::pair<const Backing*, std::span<const Transfer>>> groups;
  transfers.reserve(wanted.size());
  for (size_t i = 0, first = 0; i < wanted.size(); ++i) {
    const auto& [backing, transfer] = wanted[i];
    transfers.push_back(transfer);
    if (i + 1 < wanted.size() && wanted[i + 1].first == backing) continue;
    groups.emplace_back(backing, std::span(transfers).subspan(std::exchange(first, i + 1)));
    if (backing->is_far()) backing->expect(offsets_of(groups.back().second));
  }
  for (const auto& [backing, theirs] : groups) backing->read(theirs);
}

std::vector<Hash> RunMap::recall_hashes(const PageHasher& hasher,
                                        std::span<const Range> ranges) const {
  const uint64_t page = hasher.page_size();
  std::vector<Hash> hashes;
  for (const Range& range : ranges) {
    const size_t first = hashes.size();
    hashes.resize(first + range.size() / page);
    for (const Run& whole : in(range)) {
      const Run run = whole.clipped(range);
      if ((run.range.start.value() | run.offset) % page != 0) continue;
      const auto out = std::span(hashes).subspan(first + (run.range.start - range.start) / page,
                                                 run.range.size() / page);
      if (run.kind == ExtentKind::kZero) std::ranges::fill(out, hasher.zero_page());
      if (run.kind == ExtentKind::kStored) run.backing->recall_hashes(hasher, run.offset, out);
    }
  }
  return hashes;
}

RangeSet find_unreadable(const RunMap& runs, uint64_t page_size, Meter& meter,
                         const std::function<void(Range, const Error&)>& on_fault) {
  std::mutex mutex;
  std::vector<Range> faulty;
  const auto retry_by_page = [&](Range range, MutableBytes out) {
    for (Address at = range.start; at < range.end; at += page_size) {
      const Range page = Range::of(at, std::min(page_size, range.end - at));
      try {
        runs.read(at, out.first(page.size()));
      } catch (const Unreachable&) {
        throw;
      } catch (const Error& error) {
        const std::lock_guard lock(mutex);
        faulty.push_back(page);
        if (on_fault) on_fault(page, error);
      }
    }
  };
  for_each_batch(runs.ranges(ExtentKind::kStored), [&](const Batch& batch) {
    try {
      runs.read(batch);
    } catch (const Unreachable&) {
      throw;
    } catch (const Error&) {
      batch.for_each_range(retry_by_page);
    }
    meter.add(batch.buffer.size());
  });
  return RangeSet(std::move(faulty));
}

}  // namespace memimg
