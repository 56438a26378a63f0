// A working set's file. What parses must be written back with the same pages, and a restore may
// wait only for pages that it lists.
#include "criu-mem/lazy/working_set.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  WorkingSet used;
  if (!fuzz::allowing_refusal([&] { used = parse_working_set("input", {data, size}); })) return 0;
  PagesByProcess listed = pages_of(used);
  PagesByProcess again = pages_of(parse_working_set("output", serialize_working_set(used)));
  PagesByProcess awaited = pages_worth_a_wait(used, listed);
  for (const auto& [pid, pages] : listed)
    fuzz::require(again[pid] == pages && (awaited[pid] - pages).empty());
  return 0;
}
