#include "criu-mem/analysis/analysis.h"
#include "criu-mem/analysis/pattern.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

// Thrown to end the search early.
struct Enough {};

RangeSet chosen_ranges(const Process& process, const SearchOptions& options) {
  RangeSet chosen;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.name.find(options.mapping) != std::string::npos ||
        name(mapping.kind) == options.mapping) {
      chosen.add(mapping.range);
    }
  }
  if (chosen.empty() && !options.mapping.empty()) {
    fail(ErrorCode::kNotFound, "no mapping is named like {}; {}", options.mapping,
         describe(Remedy::kListMappings));
  }
  return chosen.within(options.range);
}

}  // namespace

std::vector<Extent> search(const SnapshotData& data, std::string_view given,
                           const SearchOptions& options,
                           const std::function<bool(Address)>& on_match) {
  if (options.alignment == 0) fail(ErrorCode::kInvalidArgument, "an alignment must be above 0");
  const ProcessRecord& process = data.process(options.pid);
  const Pattern pattern(given, options, process.architecture.byte_order);
  const RunMap& memory = process.memory;
  const RangeSet chosen = chosen_ranges(process, options);
  const RangeSet readable = chosen - memory.ranges(ExtentKind::kMissing);

  // Where a match could start: in data, or in the zeros just before it.
  RangeSet starts = readable;
  if (const uint64_t leading_zeros = pattern.leading_zeros(); leading_zeros < pattern.size()) {
    RangeSet near_data;
    for (const Range& range : readable - memory.ranges(ExtentKind::kZero)) {
      near_data.add({range.start - std::min(leading_zeros, range.start.value()), range.end});
    }
    starts = near_data & readable;
  }

  Meter meter(options.progress, starts.bytes());
  Turnstile in_order;
  const auto search_batch = [&](const Batch& batch) {
    Turnstile::Ticket ticket(in_order, batch.index);
    const BorrowedBuffer buffer(batch.buffer.size() + pattern.size() + data.page_size());
    std::vector<Address> matches;
    for (const Range& range : batch.ranges) {
      // Reads on past the end, for a match that begins just inside.
      const Range text = *readable.within({range.start, range.end + (pattern.size() - 1)}).begin();
      memory.read(text.start, buffer.bytes().first(text.size()));
      pattern.find_all(text_of(buffer.bytes().first(text.size())), [&](size_t at) {
        if ((text.start + at).value() % options.alignment == 0) matches.push_back(text.start + at);
      });
    }
    ticket.pass([&] {
      if (!std::ranges::all_of(matches, on_match)) throw Enough{};
    });
    meter.add(batch.buffer.size());
  };
  try {
    for_each_batch(starts, search_batch);
  } catch (const Enough&) {
    // The caller has what it wants.
  }
  std::vector<Extent> skipped = memory.only(chosen - readable).extents(Range::everything());
  std::erase_if(skipped, [&](const Extent& extent) {
    return is_kernels_own(*process.mapping_at(extent.range.start));
  });
  return skipped;
}

}  // namespace memimg
