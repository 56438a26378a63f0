#include "criu-mem/analysis/thread_pointers.h"

#include <set>

namespace memimg {
namespace {

// glibc's descriptor has a link of two words, next and previous, and then the thread's id. After
// the descriptor come the thread pointer, a word that leads to the vector of blocks, and the
// blocks.
std::optional<Address> pointer_after(const ProcessView& view, Address link) {
  constexpr uint64_t kLongestDescriptor = 4 * kKiB;
  constexpr uint64_t kLargestPadding = 256;
  const uint64_t size = view.abi().word_size;
  Address at = link;
  for (const uint64_t word : view.words(Range::of(link, kLongestDescriptor))) {
    const Address first_block(
        view.is_writable(Address(word)) ? view.word(Address(word) + 2 * size).value_or(0) : 0);
    if (Range::of(at + 2 * size, kLargestPadding).contains(first_block) &&
        !Range{link, at + kLargestPadding}.contains(Address(word)))
      return at;
    at += size;
  }
  return std::nullopt;
}

void follow_list(const ProcessView& view, Address head, const std::set<int>& tids,
                 ThreadPointers& found) {
  const uint64_t size = view.abi().word_size;
  Address previous = head;
  for (size_t count = 0; count < 2 * tids.size(); ++count) {
    const Address link(view.word(previous).value_or(0));
    if (link == head || !view.is_writable(link) || view.word(link + size) != previous.value())
      return;
    const auto tid = static_cast<int>(view.number(link + 2 * size, sizeof(int)).value_or(0));
    if (tids.contains(tid) && !found.contains(tid)) {
      if (const auto pointer = pointer_after(view, link)) found[tid] = *pointer;
    }
    previous = link;
  }
}

}  // namespace

ThreadPointers find_thread_pointers(const ProcessView& view) {
  constexpr uint64_t kMostVariables = 64 * kKiB;
  const Abi& abi = view.abi();
  ThreadPointers found;
  std::set<int> lacking;
  for (const Thread& thread : view.process().threads) {
    if (const auto pointer = abi.thread_pointer(thread)) {
      found[thread.tid] = *pointer;
    } else {
      lacking.insert(thread.tid);
    }
  }
  if (lacking.empty() || abi.tls_is_below) return found;
  // The lists begin in the linker's variables, in those of an old libpthread, or in a static
  // program's.
  const Loader& loader = view.loader();
  const Loader::Image* owner = loader.linker() != nullptr ? loader.linker() : loader.program();
  for (const Loader::Image& image : loader.images()) {
    if (&image != owner && image.name.find("/libpthread") == std::string::npos) continue;
    for (const Elf64_Phdr& segment : image.elf.segments) {
      if (segment.p_type != PT_LOAD || !(segment.p_flags & PF_W)) continue;
      // The C library is linked last.
      const Range all = image.segment(segment);
      const Address start(
          round_up((all.end - std::min(all.size(), kMostVariables)).value(), abi.word_size));
      for (Address head = start; head < all.end; head += abi.word_size)
        follow_list(view, head, lacking, found);
    }
  }
  return found;
}

}  // namespace memimg
