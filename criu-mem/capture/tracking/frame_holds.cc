#include "criu-mem/capture/tracking/frame_holds.h"

#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <bit>

#include "criu-mem/capture/kernel/kernel_abi.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

// What the routine is given. It replaces each address with the word there, or with 0.
struct WordRequest {
  std::array<uint64_t, 384> words;
  uint64_t caller;  // It sets this to the address of the calling thread's task.
};

File load_word_reader() {
  std::vector<bpf_insn> code{{kBpfCopy, 6, 1, 0, 0},  // r6 = request
                             {kBpfCall, 0, 0, 0, BPF_FUNC_get_current_task},
                             {kBpfStore, 6, 0, offsetof(WordRequest, caller), 0}};
  for (int16_t at = 0; at < static_cast<int16_t>(sizeof(WordRequest::words)); at += 8) {
    code.insert(code.end(), {{kBpfCopy, 1, 10, 0, 0},  // read(&word, 8, r6[at])
                             {kBpfAdd, 1, 0, 0, -8},
                             {kBpfSet, 2, 0, 0, 8},
                             {kBpfLoad, 3, 6, at, 0},
                             {kBpfCall, 0, 0, 0, BPF_FUNC_probe_read_kernel},
                             {kBpfLoad, 0, 10, -8, 0},  // r6[at] = word
                             {kBpfStore, 6, 0, at, 0}});
  }
  code.insert(code.end(), {{kBpfSet, 0, 0, 0, 0}, {kBpfReturn, 0, 0, 0, 0}});
  return load_bpf_routine("memimg_holds", code);
}

uint32_t mappings_in(uint64_t word) { return static_cast<uint32_t>(word) + 1; }
uint32_t references_in(uint64_t counts) { return counts >> 32; }

// The first record of a large folio, by the `head` word of a later one; or 0. The word is odd, and
// the rest is an address or, in some kernels, a mask for the record's own. An address that looks
// like a mask gives itself either way.
uint64_t first_record_by(uint64_t record, uint64_t head) {
  if (head % 2 == 0) return 0;
  const uint64_t rest = head - 1;
  return std::has_single_bit(~rest + 1) ? record & rest : rest;
}

}  // namespace

FrameHolds::Words FrameHolds::read(const Words& addresses) const {
  Words words(addresses.size());
  for (size_t first = 0; first < addresses.size();) {
    WordRequest request;
    const size_t count = std::min(request.words.size(), addresses.size() - first);
    // A bad address would cost a fault.
    request.words.fill(addresses[first]);
    std::copy_n(&addresses[first], count, request.words.begin());
    if (run_bpf_routine(routine_, object_bytes(request)))
      std::copy_n(request.words.begin(), count, &words[first]);
    first += count;
  }
  return words;
}

uint64_t FrameHolds::own_task() const {
  WordRequest request{};
  return run_bpf_routine(routine_, object_bytes(request)) ? request.caller : 0;
}

// A fork or an exit changes one count and then the other, so the mappings are read on both sides.
bool FrameHolds::is_folio_held(uint64_t record) const {
  if (!layout_.folio_mappings) return true;
  const uint64_t mappings = record + *layout_.folio_mappings;
  const Words words = read({mappings, record + layout_.counts, mappings});
  return references_in(words[1]) != mappings_in(words[0]) ||
         references_in(words[1]) != mappings_in(words[2]);
}

// A page that has moved to another frame meanwhile was not held then, so any answer is right.
std::vector<bool> FrameHolds::are_held(const Words& entries) const {
  const auto record_of = [&](uint64_t entry) {
    return first_record_ + (entry & kernel::kEntryFrame) * layout_.size;
  };
  Words addresses;
  for (const uint64_t entry : entries) {
    const uint64_t record = record_of(entry);
    addresses.insert(addresses.end(), {record + layout_.head, record + layout_.size + layout_.head,
                                       record + layout_.counts});
  }
  const Words words = read(addresses);

  std::vector<bool> held(entries.size(), true);
  uint64_t last_folio = 0;
  bool is_last_folio_held = true;
  for (size_t i = 0; i < entries.size(); ++i) {
    if (!(entries[i] & kernel::kEntryPresent)) continue;
    const uint64_t record = record_of(entries[i]);
    const auto [head, next_head, counts] =
        std::tie(words[3 * i], words[3 * i + 1], words[3 * i + 2]);
    const bool is_first = first_record_by(record + layout_.size, next_head) == record;
    const uint64_t folio = head % 2 == 0 && is_first ? record : first_record_by(record, head);
    if (folio != 0 && folio != std::exchange(last_folio, folio))
      is_last_folio_held = is_folio_held(folio);
    held[i] = folio != 0 ? is_last_folio_held : references_in(counts) != mappings_in(counts);
  }
  return held;
}

// A pipe holds the pages that are spliced into it, and points at their records. That shows where
// the records are, and is the test of all the rest.
bool FrameHolds::find_records(const KernelTypes& types) {
  constexpr size_t kPages = 256;  // The kernel holds the newest few dozen until it has listed them.
  constexpr std::array<size_t, 2> kSpliced{0, kPages / 2};
  const size_t page = getpagesize();
  const Buffer memory(kPages * page);
  madvise(memory.bytes().data(), memory.bytes().size(), MADV_NOHUGEPAGE);
  std::ranges::fill(memory.bytes(), std::byte{1});
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) return false;
  const std::array pipe{File(ends[0], "a pipe"), File(ends[1], "a pipe")};
  for (const size_t index : kSpliced) {
    const iovec piece{&memory.bytes()[index * page], 1};
    if (vmsplice(ends[1], &piece, 1, 0) != 1) return false;
  }
  Words entries(kPages);
  File::open("/proc/self/pagemap")
      .read_at(reinterpret_cast<uintptr_t>(memory.bytes().data()) / page * sizeof(uint64_t),
               std::as_writable_bytes(std::span(entries)));

  const auto follow = [&](uint64_t address, const char* structure, std::string_view member) {
    return read({address + types.offset_of(structure, member).value_or(0)})[0];
  };
  const uint64_t table = follow(follow(own_task(), "task_struct", "files"), "files_struct", "fdt");
  const uint64_t file = read({follow(table, "fdtable", "fd") + ends[1] * sizeof(uint64_t)})[0];
  const uint64_t buffers = follow(follow(file, "file", "private_data"), "pipe_inode_info", "bufs");
  first_record_ =
      follow(buffers, "pipe_buffer", "page") - (entries[0] & kernel::kEntryFrame) * layout_.size;

  const std::vector<bool> held = are_held(entries);
  return std::ranges::all_of(kSpliced, [&](size_t index) { return held[index]; }) &&
         std::cmp_less(std::ranges::count(held, true), kPages / 2);
}

std::optional<FrameHolds> FrameHolds::load() {
  const std::optional<KernelTypes> types = KernelTypes::load();
  if (!types) return std::nullopt;
  const auto size = types->size_of("page");
  auto head = types->offset_of("page", "compound_info");
  if (!head) head = types->offset_of("page", "compound_head");
  const auto mappings = types->offset_of("page", "_mapcount");
  // Both counts must come from one read.
  if (!size || !head || !mappings || *mappings % 8 != 0 ||
      types->offset_of("page", "_refcount") != *mappings + 4)
    return std::nullopt;
  FrameHolds holds;
  holds.layout_ = {*size, static_cast<uint64_t>(*head), static_cast<uint64_t>(*mappings),
                   types->offset_of("folio", "_large_mapcount")};
  holds.routine_ = load_word_reader();
  if (!holds.routine_.is_open() || !holds.find_records(*types)) return std::nullopt;
  return holds;
}

RangeSet FrameHolds::find_held(const TargetMemory& memory, const RangeSet& pages) const {
  const uint64_t page = getpagesize();
  std::mutex mutex;
  std::vector<Range> held;
  for_each_batch(pages, [&](const Batch& batch) {
    Words entries;
    for (const Range& range : batch.ranges)
      std::ranges::copy(memory.entries(range), std::back_inserter(entries));
    const std::vector<bool> verdicts = are_held(entries);
    const std::vector<Address> addresses = batch.page_addresses(page);
    RangeSet found;
    for (size_t i = 0; i < addresses.size(); ++i) {
      if (verdicts[i]) found.add(Range::of(addresses[i], page));
    }
    const std::lock_guard lock(mutex);
    held.insert(held.end(), found.begin(), found.end());
  });
  return RangeSet(std::move(held));
}

}  // namespace memimg
