#include "criu-mem/lazy/working_set.h"

#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::string_view kHeading = "memimg working set 1";
constexpr size_t kKeptInOrder = 256;

std::string_view take_line(std::string_view& text) {
  const std::string_view line = take_until(text, '\n');
  return line.substr(0, line.find_last_not_of(" \t\r") + 1);
}

std::optional<uint64_t> take_address(std::string_view& line) {
  return parse_number(between(take_word(line), "0x", "").value_or(""), 16);
}

// What it takes to fetch pages, in bytes. One request costs about as much as half a megabyte.
uint64_t cost_of(const PagesByProcess& pages, const PagesByProcess& stored) {
  uint64_t bytes = 0;
  for (const auto& [pid, ranges] : pages) {
    if (const auto theirs = stored.find(pid); theirs != stored.end())
      bytes += (ranges & theirs->second).rounded_out(512 * kKiB).bytes();
  }
  return bytes;
}

}  // namespace

PagesByProcess pages_of(std::span<const UsedPages> used) {
  std::map<int, std::vector<Range>> ranges;
  for (const auto& [pid, range] : used) ranges[pid].push_back(range);
  PagesByProcess pages;
  for (auto& [pid, listed] : ranges) pages[pid] = RangeSet(std::move(listed));
  return pages;
}

PagesByProcess pages_worth_a_wait(std::span<const UsedPages> used, const PagesByProcess& stored) {
  constexpr uint64_t kCheap = 16 * kMiB;
  PagesByProcess all = pages_of(used);
  if (cost_of(all, stored) <= std::max(kCheap, cost_of(stored, stored) / 4)) return all;
  size_t count = 0;
  while (count < std::min(used.size(), kKeptInOrder) &&
         cost_of(pages_of(used.first(count + 1)), stored) <= kCheap)
    ++count;
  return pages_of(used.first(count));
}

WorkingSet parse_working_set(const std::string& path, std::string_view text) {
  text = between(text, "\xef\xbb\xbf", "").value_or(text);  // An editor's byte order mark.
  if (take_line(text) != kHeading)
    fail(ErrorCode::kInvalidArgument, "{} is not a working set; record one first", path);
  WorkingSet used;
  for (size_t number = 2; !text.empty(); ++number) {
    std::string_view line = take_line(text);
    if (line.empty()) continue;
    const std::optional<int> pid = parse_number<int>(take_word(line));
    const std::optional<uint64_t> start = take_address(line);
    const std::optional<uint64_t> end = take_address(line);
    if (!pid || !start || !end || !line.empty()) {
      fail(ErrorCode::kCorrupt, "line {} of {} is not a pid and two addresses; record it again",
           number, path);
    }
    used.push_back({*pid, {Address(*start), Address(*end)}});
  }
  return used;
}

std::string serialize_working_set(std::span<const UsedPages> used) {
  std::string text = fmt::format("{}\n", kHeading);
  const auto add_line = [&](int pid, Range range) {
    text += fmt::format("{} {} {}\n", pid, range.start, range.end);
  };
  const std::span first = used.first(std::min(used.size(), kKeptInOrder));
  for (const auto& [pid, range] : first) add_line(pid, range);
  for (const auto& [pid, ranges] : pages_of(used.subspan(first.size()))) {
    for (const Range& range : ranges) add_line(pid, range);
  }
  return text;
}

}  // namespace memimg
