#include "criu-mem/lazy/urgent_pages.h"

#include <linux/futex.h>

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"

namespace memimg {
namespace {

// A ring of nodes, each at a fixed distance from its lock. The head has the first node, that
// distance, and a node that is being added or removed. The low bit of a link is a flag.
void add_robust_list(const ProcessRecord& process, const Abi& abi, Address head,
                     std::vector<Address>& words) {
  const ReadSome read = reader_of(process.memory);
  const auto word_at = [&](uint64_t address) {
    words.emplace_back(address);
    const std::string bytes = read(address, abi.word_size);
    return bytes.size() == abi.word_size ? abi.word(bytes, 0) : 0;
  };
  const uint64_t distance = word_at(head.value() + abi.word_size);
  const auto add_lock = [&](uint64_t node) {
    words.emplace_back(abi.word_size == 4 ? uint32_t(node + distance) : node + distance);
  };
  add_lock(word_at(head.value() + 2 * abi.word_size) & ~uint64_t{1});
  uint64_t node = head.value();
  for (int count = 0; count < ROBUST_LIST_LIMIT; ++count) {
    node = word_at(node) & ~uint64_t{1};
    if (node == 0 || node == head.value()) return;
    add_lock(node);
  }
}

}  // namespace

RangeSet find_urgent_pages(const ProcessRecord& process, uint64_t page_size) {
  std::vector<Address> words;
  const Abi& abi = Abi::of(process.machine);
  // A wait for a priority-inheriting lock is restarted, and aborts if its word is not there.
  for (const Thread& thread : process.threads) {
    for (const uint64_t value : abi.general_registers(thread)) words.emplace_back(value);
  }
  std::vector<Range> heads;
  heads.reserve(process.exit_duties.size());
  for (const ExitDuties& duties : process.exit_duties)
    heads.push_back(Range::of(duties.robust_list, 1));
  process.own.expect(RangeSet(std::move(heads)));
  for (const ExitDuties& duties : process.exit_duties) {
    words.push_back(duties.id_to_clear);
    if (duties.robust_list != Address(0)) add_robust_list(process, abi, duties.robust_list, words);
  }
  // Others read these through /proc.
  std::vector<Range> ranges{process.landmarks.arguments, process.landmarks.environment};
  for (const Address word : words) {
    if (process.mapping_at(word) != nullptr) ranges.push_back(Range::of(word, 1));
  }
  return (RangeSet(std::move(ranges)) & process.restore.lazy).rounded_out(page_size);
}

}  // namespace memimg
