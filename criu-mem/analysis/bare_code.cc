#include "criu-mem/analysis/bare_code.h"

#include "criu-mem/analysis/instructions.h"
#include "criu-mem/analysis/signal_frames.h"

namespace memimg {
namespace {

constexpr uint64_t kLongestFunction = 8 * kKiB;
constexpr uint64_t kLongestPrologue = 512;

// What a function has done to the stack. Depths are down from the stack pointer that it was given.
struct Prologue {
  uint64_t depth = 0;
  std::map<size_t, uint64_t> saved;  // The depth of each slot.
  std::optional<std::pair<size_t, uint64_t>>
      frame_pointer;  // Its slot, and the depth that it points at.
};

// A return address as a stack has it.
uint64_t as_word(Address address, bool is_thumb) { return address.value() | (is_thumb ? 1 : 0); }

Prologue read_prologue(const ProcessView& view, Address function, const Registers& frame) {
  const std::optional<size_t> link = view.abi().link_slot;
  Prologue prologue;
  Address end = std::min(frame.pc(), function + kLongestFunction);
  for (Address at = function; at < end;) {
    const auto instruction = decode_instruction(view, at, frame.is_thumb());
    if (!instruction) break;
    prologue.depth += instruction->stack_taken;
    for (const auto& [slot, offset] : instruction->saves)
      prologue.saved.try_emplace(slot, prologue.depth - offset);
    if (const auto& pointer = instruction->frame_pointer; pointer && !prologue.frame_pointer)
      prologue.frame_pointer = {pointer->slot, prologue.depth - pointer->offset};
    at += instruction->size;
    if (!link || !prologue.saved.contains(*link)) continue;
    end = std::min(end, at + kLongestPrologue);
    if (follows_call(view, as_word(at, frame.is_thumb())) == true) break;
  }
  return prologue;
}

// The nearest earlier instruction that takes stack for a saved link register.
std::optional<Address> find_prologue(const ProcessView& view, const Registers& frame) {
  const Abi& abi = view.abi();
  const uint64_t step = frame.is_thumb() || abi.machine == Machine::kRiscv64 ? 2 : 4;
  if (!abi.link_slot) return std::nullopt;
  bool saves_link = false;
  for (Address at = frame.pc() - step; frame.pc() - at < kLongestFunction; at = at - step) {
    const auto instruction = decode_instruction(view, at, frame.is_thumb());
    if (!instruction) break;
    saves_link |=
        std::ranges::count(instruction->saves, abi.link_slot, [](const Instruction::Place& place) {
          return std::optional(place.slot);
        }) > 0;
    if (!saves_link || instruction->stack_taken == 0) continue;
    // A function with variable arguments has taken room for those first.
    const auto earlier = decode_instruction(view, at - step, frame.is_thumb());
    return earlier && earlier->size == step && earlier->stack_taken > 0 ? at - step : at;
  }
  return std::nullopt;
}

std::optional<Registers> undo(const ProcessView& view, const Prologue& prologue, Address entry_sp,
                              Registers registers) {
  for (const auto& [slot, depth] : prologue.saved) registers.set(slot, view.word(entry_sp - depth));
  registers.set(view.abi().sp_slot, entry_sp.value());
  return step_from_entry(view, registers);
}

}  // namespace

bool is_plausible_caller(const ProcessView& view, const Registers& caller) {
  return follows_call(view, as_word(caller.pc(), caller.is_thumb())).value_or(true) ||
         trampoline_at(view, caller.pc()) != nullptr;
}

std::optional<Registers> step_from_entry(const ProcessView& view, const Registers& frame) {
  const Abi& abi = view.abi();
  const auto return_address = abi.link_slot ? frame.link() : view.word(frame.sp());
  if (!return_address) return std::nullopt;
  Registers caller = frame;
  caller.return_to(*return_address, abi.link_slot ? frame.sp() : frame.sp() + abi.word_size);
  return is_plausible_caller(view, caller) ? std::optional(caller) : std::nullopt;
}

std::optional<Registers> step_by_prologue(const ProcessView& view, std::optional<Address> function,
                                          const Registers& frame) {
  const std::optional<Address> start = function ? function : find_prologue(view, frame);
  if (!start || !decode_instruction(view, *start, frame.is_thumb())) return std::nullopt;
  const Prologue prologue = read_prologue(view, *start, frame);
  std::optional<Registers> caller;
  // The frame pointer is right even after alloca, but its register may have had another use since.
  if (const auto& pointer = prologue.frame_pointer) {
    const Address entry_sp(frame.get(pointer->first).value_or(0) + pointer->second);
    if (entry_sp >= frame.sp() + prologue.depth) caller = undo(view, prologue, entry_sp, frame);
  }
  if (!caller) caller = undo(view, prologue, frame.sp() + prologue.depth, frame);
  if (!caller || function || !frame.link()) return caller;
  // A leaf saves no link register, so what was found may be the prologue of the function before it.
  // It is this one's if the register still has what it saved, or has a return into it.
  const Address link = view.code_address(*frame.link());
  return link == caller->pc() || Range{*start, frame.pc() + kLongestPrologue}.contains(link)
             ? caller
             : std::nullopt;
}

std::optional<Registers> step_by_frame_pointer(const ProcessView& view, const Registers& frame) {
  const Abi& abi = view.abi();
  const uint64_t word = abi.word_size;
  Registers caller = frame;
  if (abi.machine == Machine::kPpc64) {
    // Every frame begins with a pointer to its caller's, which has room for the return address.
    const Address above(view.word(frame.sp()).value_or(0));
    caller.return_to(view.word(above + 2 * word).value_or(0), above);
  } else if (abi.machine != Machine::kArm && abi.machine != Machine::kS390) {
    // A record of the caller's frame pointer and the return address. riscv64 points above it.
    const Address record(frame.get(abi.frame_slot).value_or(0) -
                         (abi.machine == Machine::kRiscv64 ? 2 * word : 0));
    if (record < frame.sp()) return std::nullopt;
    caller.set(abi.frame_slot, view.word(record));
    caller.return_to(view.word(record + word).value_or(0), record + 2 * word);
  }
  // Generated code may push a return address without a call. But a stack that is executable is no
  // code.
  const bool is_code =
      view.is_code(caller.place()) &&
      (view.process().mapping_at(caller.pc()) != view.process().mapping_at(frame.sp()) ||
       trampoline_at(view, caller.pc()) != nullptr);
  return caller.sp() > frame.sp() && is_code ? std::optional(caller) : std::nullopt;
}

std::optional<Registers> step_by_search(const ProcessView& view, const Registers& frame,
                                        Address limit) {
  constexpr uint64_t kLargestBareFrame = 4 * kKiB;
  const Abi& abi = view.abi();
  // On the others, where the address is saved does not say where the frame ends.
  if (abi.link_slot && abi.machine != Machine::kArm && abi.machine != Machine::kRiscv64)
    return std::nullopt;
  Address at = frame.sp();
  for (const uint64_t word : view.words({at, std::min(limit, at + kLargestBareFrame)})) {
    at += abi.word_size;
    const Address code = view.code_address(word);
    if (follows_call(view, word) != true &&
        !(view.is_code(code) && trampoline_at(view, code) != nullptr))
      continue;
    Registers caller = frame;
    caller.return_to(word, at);
    return caller;
  }
  return std::nullopt;
}

}  // namespace memimg
