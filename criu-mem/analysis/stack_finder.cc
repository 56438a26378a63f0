#include "criu-mem/analysis/stack_finder.h"

#include "criu-mem/analysis/instructions.h"
#include "criu-mem/analysis/signal_frames.h"

namespace memimg {
namespace {

// Stacks beyond those of the threads share a budget: one more for each thread, and these.
constexpr uint64_t kSpareStacks = 8;
constexpr size_t kMostFollowed = 256;
constexpr int kDeepestObject = 3;
constexpr size_t kMostTries = 2048;
// Enough for a ucontext_t's registers, after some other members.
constexpr uint64_t kScannedBytes = 2 * kKiB;
constexpr uint64_t kContextWords = 64;
constexpr uint64_t kSmallestStack = 2 * kKiB;
// How far a return address can be from a saved stack pointer. One that is saved alone has only
// pushed registers between.
constexpr uint64_t kLargestFrameBytes = 64 * kKiB;
constexpr uint64_t kUsualFrameBytes = kKiB;
constexpr uint64_t kPushedWords = 32;

}  // namespace

StackFinder::StackFinder(const ProcessView& view, const ThreadPointers& pointers,
                         uint64_t stack_bytes)
    : view_(view),
      abi_(view.abi()),
      thread_pointers_(pointers),
      stack_bytes_(stack_bytes),
      budget_(std::min(stack_bytes, kGiB) * (view.process().threads.size() + kSpareStacks)) {
  const ProcessRecord& process = view.process();
  tops_.emplace(abi_.auxv_value(process.auxv, AT_RANDOM).value_or(0));
  for (const Thread& thread : process.threads) tops_.insert(own_top(thread));
  std::vector<Range> in_use;
  std::vector<Range> dead;
  for (const Thread& thread : process.threads) {
    const Address sp = abi_.sp(thread);
    in_use.push_back(stacks_.emplace_back(stack_from(sp)));
    objects_.push_back(
        {stacks_.back(),
         {},
         0,
         0,
         abi_.link_slot && is_trampoline(abi_.general_registers(thread)[*abi_.link_slot])});
    const Mapping* mapping = process.mapping_at(sp);
    if (mapping == nullptr || !mapping->range.contains(own_top(thread))) continue;
    in_use.push_back({sp, own_top(thread)});
    dead.push_back({mapping->range.start, sp});
  }
  in_use_ = RangeSet(std::move(in_use));
  dead_ = RangeSet(std::move(dead));
  for (size_t i = 0; i < objects_.size(); ++i) scan(i);
}

void StackFinder::search_from(const std::vector<Range>& variables) {
  follows_pointers_ = true;
  objects_.clear();
  for (const Range& range : variables) objects_.push_back({range, {}});
  for (const Range& range : stacks_) objects_.push_back({range, {}});
  for (size_t i = 0; i < objects_.size(); ++i) scan(i);
}

void StackFinder::add_abandoned_stacks() {
  for (const Thread& thread : view_.process().threads) {
    const Address top = own_top(thread);
    const Mapping* mapping = view_.process().mapping_at(top);
    if (mapping == nullptr || mapping->range.contains(abi_.sp(thread))) continue;
    // The lowest return address is as deep as it can have been.
    Address at(round_up((top - std::min(stack_bytes_, top - mapping->range.start)).value(),
                        abi_.word_size));
    if (in_use_.contains(at)) continue;
    for (const uint64_t word : view_.words({at, top})) {
      if (follows_call(view_, word).value_or(true)) break;
      at += abi_.word_size;
    }
    if (at + abi_.word_size <= top)
      stacks_.push_back(
          stack_from(std::max(mapping->range.start, at - kPushedWords * abi_.word_size)));
  }
}

// Above the first thread's stack lie only the strings of the arguments and the environment. Above
// another's is its descriptor.
Address StackFinder::own_top(const Thread& thread) const {
  if (thread.tid != view_.process().pid)
    return thread_pointers_.contains(thread.tid) ? thread_pointers_.at(thread.tid) : Address();
  return Address(abi_.auxv_value(view_.process().auxv, AT_RANDOM).value_or(0));
}

Range StackFinder::stack_from(Address sp) const {
  // After an overflow the pointer is in the guard below the stack, or in nothing.
  for (const Mapping& mapping : overlapping(view_.process().mappings, Range::of(sp, kMiB))) {
    if (!mapping.has(Mapping::kRead)) continue;
    const Address start = std::max(mapping.range.start, sp);
    Address end = start + std::min(stack_bytes_, mapping.range.end - start);
    if (const auto top = tops_.lower_bound(start); top != tops_.end()) end = std::min(end, *top);
    return {std::max(mapping.range.start, sp - std::min(sp.value(), abi_.red_zone)), end};
  }
  return {};
}

void StackFinder::scan(size_t index) {
  const uint64_t size = abi_.word_size;
  const Object object = objects_[index];
  const Address start(round_up(object.range.start.value(), size));
  const std::vector<uint64_t> words = view_.words({start, object.range.end});
  // A signal frame is above its handler's return address, unless that is still in a register.
  const bool is_stack = in_use_.contains(start);
  bool is_past_handler = object.is_in_leaf_handler;
  for (size_t i = 0; i < words.size(); ++i) {
    const Address target(words[i]);
    is_past_handler |= is_stack && is_trampoline(words[i]);
    const Address at = start + i * size;
    if (words[i] % size != 0 || target == Address() || in_use_.contains(target)) continue;
    const Evidence evidence = evidence_for(words, i, is_past_handler);
    if (evidence != Evidence::kNone && add_stack(target, evidence, declared_top(words, i))) {
      add_trail(
          index,
          Range::of(at - kContextWords * size, 2 * kContextWords * size).intersect(object.range));
      continue;
    }
    if (!follows_pointers_ || followed_ == kMostFollowed || object.depth == kDeepestObject ||
        !view_.is_writable(target) || dead_.contains(target) || object.range.contains(target) ||
        tried_.contains({target, Evidence::kNone}))
      continue;
    ++followed_;
    if (add_stack(target, Evidence::kNone)) {
      add_trail(index, Range::of(at, size));
    } else {
      objects_.push_back({Range::of(target, kScannedBytes), at, index, object.depth + 1});
    }
  }
}

bool StackFinder::is_trampoline(uint64_t word) const {
  const Address code = view_.code_address(word);
  return view_.is_code(code) && trampoline_at(view_, code) != nullptr;
}

// By whether the words around one have a pc or a return address where a saved context would, if
// that one were its stack pointer.
StackFinder::Evidence StackFinder::evidence_for(std::span<const uint64_t> words, size_t sp_index,
                                                bool is_past_handler) const {
  const auto word_for = [&](size_t slot) {
    const auto place = [&](size_t wanted) { return std::ranges::find(abi_.context_slots, wanted); };
    const size_t index = sp_index + (place(slot) - place(abi_.sp_slot));
    return index < words.size() ? words[index] : 0;
  };
  for (const size_t slot : {abi_.pc_slot, abi_.link_slot.value_or(abi_.pc_slot)}) {
    if (!view_.is_code(view_.code_address(word_for(slot)))) continue;
    if (is_past_handler) return Evidence::kSignalFrame;
    if (follows_call(view_, word_for(slot)).value_or(true)) return Evidence::kContext;
  }
  // After a jump to nowhere, an x86 signal frame is known by its flags: a fault, in user code.
  constexpr uint64_t kFaultFlags = 0x10202;
  constexpr uint64_t kOtherFlags = 0x240cd5;
  const bool is_fault =
      !abi_.link_slot && (word_for(abi_.pc_slot + 2) & ~kOtherFlags) == kFaultFlags;
  return is_fault ? Evidence::kSignalFrame : Evidence::kNone;
}

// A ucontext_t has the bounds of the stack that it was made with, before its registers: a base,
// some flags and a size.
std::optional<Address> StackFinder::declared_top(std::span<const uint64_t> words,
                                                 size_t sp_index) const {
  const Address sp(words[sp_index]);
  const Mapping* mapping = view_.process().mapping_at(sp);
  for (size_t i = sp_index - std::min<size_t>(sp_index, kContextWords);
       mapping != nullptr && i + 2 < sp_index; ++i) {
    const Range declared = Range::of(Address(words[i]), words[i + 2]);
    if (words[i + 1] == 0 && declared.size() >= kSmallestStack && declared.contains(sp) &&
        declared.intersect(mapping->range) == declared)
      return declared.end;
  }
  return std::nullopt;
}

// Nothing if none is near enough to `sp`.
std::optional<Address> StackFinder::last_return_address(Range stack, Address sp,
                                                        Evidence evidence) const {
  const uint64_t size = abi_.word_size;
  // Where the code is missing, any pointer to it may be one. But a library's variables are full of
  // those.
  const Loader::Image* image = view_.loader().image_at(sp);
  const bool if_unknown =
      evidence != Evidence::kNone && (image == nullptr || image == view_.loader().program());
  std::optional<Address> last;
  Address at = std::max(stack.start, sp);
  Address limit = at + (evidence == Evidence::kSignalFrame ? kLargestFrameBytes
                        : evidence == Evidence::kContext   ? kUsualFrameBytes
                                                           : kPushedWords * size);
  while (at < std::min(limit, stack.end)) {
    const std::vector<uint64_t> words = view_.words({at, std::min(limit, stack.end)});
    if (words.empty()) break;
    for (const uint64_t word : words) {
      if (follows_call(view_, word).value_or(if_unknown)) {
        // One that belongs to a stack which is known already says nothing of this.
        if (!last && in_use_.contains(at) && !dead_.contains(sp)) return std::nullopt;
        last = at;
        limit = at + kLargestFrameBytes;
      }
      at += size;
    }
  }
  return last;
}

// Adds the stack at `sp`, if it looks like one or its `top` is known.
bool StackFinder::add_stack(Address sp, Evidence evidence, std::optional<Address> top) {
  Range stack = stack_from(sp);
  if (stack.empty() || !view_.is_writable(stack.start) || tried_.size() >= kMostTries ||
      !tried_.emplace(sp, evidence).second)
    return false;
  if (top) {
    stack.end = std::min(stack.end, *top);
  } else {
    const auto last = last_return_address(stack, sp, evidence);
    if (!last) return false;
    if (!tops_.contains(stack.end))
      stack.end = std::min(stack.end, *last + kPushedWords * abi_.word_size);
  }
  const uint64_t cost = (RangeSet(stack) - in_use_).bytes();
  if (cost > budget_) return false;
  budget_ -= cost;
  stacks_.push_back(stack);
  objects_.push_back({stack, {}});
  in_use_ = in_use_ | RangeSet(stack);
  // What is left out of a thread's own stack is no other stack.
  const auto own = tops_.lower_bound(stack.start);
  if (own != tops_.end() && view_.process().mapping_at(stack.start)->range.contains(*own))
    in_use_ = in_use_ | RangeSet(Range{stack.start, *own});
  return true;
}

void StackFinder::add_trail(size_t index, Range last) {
  trails_.push_back(last);
  for (; objects_[index].depth > 0; index = objects_[index].parent)
    trails_.push_back(Range::of(objects_[index].pointer_at, abi_.word_size));
}

}  // namespace memimg
