#include "images/runs/spool.h"

#include <map>

namespace memimg {

Spool::Spool(std::shared_ptr<WritableBlob> file, PageHasher hasher, RunMap known)
    : file_(std::move(file)), hasher_(std::move(hasher)), runs_(std::move(known)) {}

void Spool::read(std::span<const Transfer> transfers) const { file_->read(transfers); }

void Spool::recall_hashes(const PageHasher& hasher, uint64_t offset, std::span<Hash> out) const {
  if (hasher != hasher_) return;
  std::ranges::copy(hashes_.as<Hash>().subspan((offset - start_) / hasher_.page_size(), out.size()),
                    out.begin());
}

RangeSet Spool::update(const RunMap& source, const RangeSet& ranges, OnFault on_fault,
                       Meter& meter) {
  const uint64_t bytes = ranges.bytes();
  if (end_ == 0) {
    // The room is for pages that turn up later at lower addresses.
    end_ = start_ = round_up(std::min(bytes, 8 * kMiB) + bytes / 64, kBatchBytes);
    if (runs_.empty()) file_->reserve(start_ + bytes);
  }
  hashes_.grow(round_up((end_ - start_ + bytes) / hasher_.page_size() * sizeof(Hash), kMiB));

  std::mutex mutex;
  std::map<size_t, RunMap> changes;
  std::vector<Range> skipped;
  for_each_batch(ranges, [&](const Batch& batch) {
    meter.add(batch.buffer.size());
    try {
      source.read_padded(batch);
    } catch (const Error&) {
      if (on_fault == OnFault::kThrow) throw;
      const std::lock_guard lock(mutex);
      skipped.insert(skipped.end(), batch.ranges.begin(), batch.ranges.end());
      return;
    }
    RunMap changed = update_batch(batch);
    const std::lock_guard lock(mutex);
    changes[batch.index] = std::move(changed);
  });
  RunMap all;
  for (const auto& [index, changed] : changes) {
    for (const Run& run : changed) all.add(run);
  }
  if (!all.empty()) runs_ = all.over(runs_);
  return ranges - RangeSet(std::move(skipped));
}

// Returns the runs that now point somewhere else.
RunMap Spool::update_batch(const Batch& batch) {
  const uint64_t page = hasher_.page_size();
  const std::vector<Address> addresses = batch.page_addresses(page);
  const std::vector<Hash> before = runs_.recall_hashes(hasher_, batch.ranges);
  std::vector<Hash> now(addresses.size());
  hasher_.hash(batch.buffer, now);

  constexpr uint64_t kNoWrite = 0;  // No page is there: start_ is above it.
  constexpr uint64_t kAppend = 1;
  std::vector<uint64_t> offsets(addresses.size(), kNoWrite);
  for (size_t i = 0; i < addresses.size(); ++i) {
    if (now[i] == before[i] || now[i] == hasher_.zero_page()) continue;
    const Range range = Range::of(addresses[i], page);
    const auto old = runs_.in(range);
    offsets[i] = !old.empty() && old[0].backing == this ? old[0].clipped(range).offset : kAppend;
  }
  uint64_t next = end_.fetch_add(std::ranges::count(offsets, kAppend) * page);

  RunMap moved;
  for (size_t i = 0; i < addresses.size(); ++i) {
    if (offsets[i] == kAppend) {
      offsets[i] = std::exchange(next, next + page);
      moved.add(Run::stored(Range::of(addresses[i], page), *this, offsets[i]));
    } else if (now[i] == hasher_.zero_page() && now[i] != before[i]) {
      moved.add(Run::zero(Range::of(addresses[i], page)));
    }
    if (offsets[i] != kNoWrite) hashes_.as<Hash>()[(offsets[i] - start_) / page] = now[i];
  }
  for (size_t first = 0, last = 1; first < offsets.size(); first = last++) {
    if (offsets[first] == kNoWrite) continue;
    while (last < offsets.size() && offsets[last] == offsets[last - 1] + page) ++last;
    file_->write(offsets[first], batch.buffer.subspan(first * page, (last - first) * page));
  }
  return moved;
}

}  // namespace memimg
