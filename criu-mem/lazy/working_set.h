// A working set is the pages that a restored process was seen to use. Its file is text:
//
//   memimg working set 1
//   PID 0xSTART 0xEND
//   ...
#pragma once

#include "criu-mem/model/records.h"

namespace memimg {

struct UsedPages {
  int pid = 0;
  Range range;

  bool operator==(const UsedPages&) const = default;
};
// Those that were used first come first.
using WorkingSet = std::vector<UsedPages>;

PagesByProcess pages_of(std::span<const UsedPages> used);

// What to wait for when the `stored` pages are on a server. That is all of the set if it is cheap
// to fetch. A set that is scattered costs as much as all memory, so then it is only its start.
PagesByProcess pages_worth_a_wait(std::span<const UsedPages> used, const PagesByProcess& stored);

// `path` is for messages. Nothing in it is trusted: it only chooses which pages come first.
WorkingSet parse_working_set(const std::string& path, std::string_view text);
// It keeps the order of the first few hundred, and merges the rest.
std::string serialize_working_set(std::span<const UsedPages> used);

}  // namespace memimg
