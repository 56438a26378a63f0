#include "criu-mem/capture/tracking/audit.h"

namespace memimg {

RangeSet share_to_audit(const RangeSet& pages, uint64_t turn) {
  constexpr uint64_t kStripe = 2 * kMiB;
  constexpr uint64_t kCycle = kAuditTurns * kStripe;
  RangeSet share;
  for (const Range& range : pages) {
    for (Address at(round_down(range.start.value(), kCycle) + turn % kAuditTurns * kStripe);
         at < range.end; at += kCycle)
      share.add(range.intersect(Range::of(at, kStripe)));
  }
  return share;
}

RangeSet find_differing(const Backing& memory, const RangeSet& pages, const RunMap& stored,
                        const PageHasher& hasher, const Progress& progress) {
  const uint64_t page_size = hasher.page_size();
  const RunMap source(Run::stored(Range::everything(), memory, 0));
  Meter meter(progress, pages.bytes());
  std::mutex mutex;
  std::vector<Range> differing;
  for_each_batch(pages, [&](const Batch& batch) {
    meter.add(batch.buffer.size());
    std::vector<Hash> before;
    try {
      source.read(batch);
      before = stored.recall_hashes(hasher, batch.ranges);
    } catch (const Error&) {
      return;
    }
    std::vector<Hash> now(before.size());
    hasher.hash(batch.buffer, now);
    const std::vector<Address> addresses = batch.page_addresses(page_size);
    const std::lock_guard lock(mutex);
    for (size_t i = 0; i < now.size(); ++i) {
      if (now[i] != (before[i].known() ? before[i] : hasher.zero_page()))
        differing.push_back(Range::of(addresses[i], page_size));
    }
  });
  return RangeSet(std::move(differing));
}

}  // namespace memimg
