// Every form of pagemap entry. What parses must be sorted, and its blocks must cover its pages.
#include <cstdlib>

#include "images/format/pagemap.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  Pagemap map;
  try {
    map = parse_pagemap(ImageReader("pagemap", {data, size}, Magic::kPagemap), 4096);
  } catch (const Error&) {
    return 0;
  }
  Address previous_end;
  uint64_t stored = 0;
  for (const PagemapEntry& entry : map.entries) {
    if (entry.range.empty() || entry.range.start < std::exchange(previous_end, entry.range.end))
      std::abort();
    if (entry.placement == Placement::kStored &&
        entry.where != std::exchange(stored, stored + entry.range.size()))
      std::abort();
  }
  uint64_t covered = 0;
  for (const Block& block : map.blocks) {
    if (block.offset != std::exchange(covered, covered + block.size)) std::abort();
  }
  if (covered != stored) std::abort();
  return 0;
}
