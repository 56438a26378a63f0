#include <array>

#include "criu-mem/analysis/analysis.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

constexpr size_t kLongestPattern = 64 * kKiB;

// Thrown to end the search early.
struct Enough {};

// Compares sixteen places at a time on the pattern's first, middle and last bytes, which few pass.
// On short patterns that is several times faster than memmem.
void find_all(std::string_view text, std::string_view pattern,
              const std::function<void(size_t)>& on_match) {
  using Lanes = char __attribute__((vector_size(16)));
  if (text.size() < pattern.size()) return;
  const size_t places = text.size() - pattern.size() + 1;
  const auto check = [&](size_t at) {
    if (text.compare(at, pattern.size(), pattern) == 0) on_match(at);
  };
  const auto equal = [&](size_t at, size_t index) {
    Lanes lanes;
    std::memcpy(&lanes, &text[at + index], sizeof lanes);
    return lanes == pattern[index];
  };
  size_t at = 0;
  for (; at + sizeof(Lanes) <= places; at += sizeof(Lanes)) {
    const auto passed =
        equal(at, 0) & equal(at, pattern.size() / 2) & equal(at, pattern.size() - 1);
    const auto halves = std::bit_cast<std::array<uint64_t, 2>>(passed);
    if ((halves[0] | halves[1]) == 0) continue;
    for (size_t lane = 0; lane < sizeof(Lanes); ++lane) {
      if (passed[lane] != 0) check(at + lane);
    }
  }
  for (; at < places; ++at) check(at);
}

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

std::vector<Extent> search(const SnapshotData& data, std::string_view pattern,
                           const SearchOptions& options,
                           const std::function<bool(Address)>& on_match) {
  if (pattern.empty() || pattern.size() > kLongestPattern || options.alignment == 0) {
    fail(ErrorCode::kInvalidArgument, "a pattern must have 1 to {} bytes, and an alignment above 0",
         kLongestPattern);
  }
  const ProcessRecord& process = data.process(options.pid);
  const RunMap& memory = process.memory;
  const RangeSet chosen = chosen_ranges(process, options);
  const RangeSet readable = chosen - memory.ranges(ExtentKind::kMissing);

  // Where a match could start: in data, or in the zeros just before it.
  RangeSet starts = readable;
  if (!all_zero(bytes_of(pattern))) {
    const uint64_t leading_zeros = pattern.find_first_not_of('\0');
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
      find_all(text_of(buffer.bytes().first(text.size())), pattern, [&](size_t at) {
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
