#include "criu-mem/lazy/working_set.h"

#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::string_view kHeading = "memimg working set 1";

std::string_view take_line(std::string_view& text) {
  const std::string_view line = take_until(text, '\n');
  return line.substr(0, line.find_last_not_of(" \t\r") + 1);
}

std::optional<uint64_t> take_address(std::string_view& line) {
  return parse_number(between(take_word(line), "0x", "").value_or(""), 16);
}

}  // namespace

PagesByProcess parse_working_set(const std::string& path, std::string_view text) {
  text = between(text, "\xef\xbb\xbf", "").value_or(text);  // An editor's byte order mark.
  if (take_line(text) != kHeading)
    fail(ErrorCode::kInvalidArgument, "{} is not a working set; record one first", path);
  std::map<int, std::vector<Range>> ranges;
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
    ranges[*pid].push_back({Address(*start), Address(*end)});
  }
  PagesByProcess pages;
  for (auto& [pid, listed] : ranges) pages[pid] = RangeSet(std::move(listed));
  return pages;
}

std::string serialize_working_set(const PagesByProcess& pages) {
  std::string text = fmt::format("{}\n", kHeading);
  for (const auto& [pid, ranges] : pages) {
    for (const Range& range : ranges)
      text += fmt::format("{} {} {}\n", pid, range.start, range.end);
  }
  return text;
}

}  // namespace memimg
