#include "criu-mem/analysis/call_frames.h"

#include <dwarf.h>

namespace memimg {
namespace {

std::optional<uint64_t> apply_operator(uint8_t atom, uint64_t left, uint64_t right) {
  const auto order = static_cast<int64_t>(left) <=> static_cast<int64_t>(right);
  switch (atom) {
    case DW_OP_and:
      return left & right;
    case DW_OP_or:
      return left | right;
    case DW_OP_xor:
      return left ^ right;
    case DW_OP_plus:
      return left + right;
    case DW_OP_minus:
      return left - right;
    case DW_OP_mul:
      return left * right;
    case DW_OP_shl:
      return right < 64 ? left << right : 0;
    case DW_OP_shr:
      return right < 64 ? left >> right : 0;
    case DW_OP_eq:
      return std::is_eq(order);
    case DW_OP_ne:
      return std::is_neq(order);
    case DW_OP_lt:
      return std::is_lt(order);
    case DW_OP_le:
      return std::is_lteq(order);
    case DW_OP_gt:
      return std::is_gt(order);
    case DW_OP_ge:
      return std::is_gteq(order);
    default:
      return std::nullopt;
  }
}

// The rules of one frame, applied to its registers.
class Rules {
 public:
  Rules(const ProcessView& view, Dwarf_Frame* rules, uint64_t bias, const Registers& frame)
      : view_(view), abi_(view.abi()), rules_(rules), bias_(bias), frame_(frame) {}

  Step step() {
    bool is_signal_frame = false;
    const int return_column = dwarf_frame_info(rules_, nullptr, nullptr, &is_signal_frame);
    Dwarf_Op* operations = nullptr;
    size_t count = 0;
    if (return_column < 0 || dwarf_frame_cfa(rules_, &operations, &count) != 0) return {};
    frame_address_ = evaluate({operations, count});
    if (!frame_address_) return {{}, lacked_};
    // A column past the general registers is the link register's.
    const auto return_address = restored(
        return_column, std::nullopt,
        static_cast<size_t>(return_column) < abi_.dwarf_slots.size() ? value_of(return_column)
                                                                     : frame_.link());
    if (return_address.value_or(0) == 0) return {{}, lacked_};

    Registers caller = frame_;
    for (size_t column = 0; column < abi_.dwarf_slots.size(); ++column) {
      const size_t slot = abi_.dwarf_slots[column];
      // libdw does not tell a register with no rule from a lost one, and compilers give no rule for
      // one that they leave alone.
      const auto unchanged =
          slot == abi_.sp_slot ? *frame_address_ - abi_.save_area : frame_.get(slot);
      caller.set(slot, restored(static_cast<int>(column), unchanged, unchanged));
    }
    if (!caller.get(abi_.sp_slot)) caller.set(abi_.sp_slot, *frame_address_ - abi_.save_area);
    // s390x may keep its frame pointer in a register that the source lacks. Unless the caller has
    // used alloca, it equals the stack pointer.
    if (abi_.spare_count > 0 && !caller.get(abi_.frame_slot))
      caller.set(abi_.frame_slot, caller.sp().value());
    caller.return_to(*return_address, caller.sp());
    if (is_signal_frame) caller.set_interrupted();
    return {caller};
  }

 private:
  std::optional<uint64_t> value_of(uint64_t column) const {
    return column < abi_.dwarf_slots.size() ? frame_.get(abi_.dwarf_slots[column]) : std::nullopt;
  }

  std::optional<uint64_t> read(uint64_t address, uint64_t size) {
    const Address at(abi_.word_size == 4 ? static_cast<uint32_t>(address) : address);
    const auto value = view_.number(at, std::min(size, abi_.word_size));
    if (!value) lacked_ = at;
    return value;
  }

  // What the register of `column` is in the caller.
  std::optional<uint64_t> restored(int column, std::optional<uint64_t> if_undefined,
                                   std::optional<uint64_t> if_same) {
    std::array<Dwarf_Op, 3> room{};
    Dwarf_Op* operations = nullptr;
    size_t count = 0;
    if (dwarf_frame_register(rules_, column, room.data(), &operations, &count) != 0)
      return std::nullopt;
    if (count == 0) return operations == nullptr ? if_same : if_undefined;
    if (operations[0].atom == DW_OP_regx) return value_of(operations[0].number);
    if (operations[count - 1].atom == DW_OP_stack_value) return evaluate({operations, count - 1});
    const auto address = evaluate({operations, count});
    return address ? read(*address, abi_.word_size) : std::nullopt;
  }

  std::optional<uint64_t> evaluate(std::span<const Dwarf_Op> operations) {
    stack_.clear();
    for (const Dwarf_Op& operation : operations) {
      if (operation.atom == DW_OP_nop || (operation.atom == DW_OP_drop && pop())) continue;
      const std::optional<uint64_t> value = result_of(operation);
      if (!value) return std::nullopt;
      stack_.push_back(*value);
    }
    return pop();
  }

  std::optional<uint64_t> pop() {
    const auto top = peek(0);
    if (top) stack_.pop_back();
    return top;
  }

  std::optional<uint64_t> peek(uint64_t depth) const {
    return depth < stack_.size() ? std::optional(stack_[stack_.size() - 1 - depth]) : std::nullopt;
  }

  // What an operation pushes. Those that no compiler puts in such rules, such as jumps, fail.
  std::optional<uint64_t> result_of(const Dwarf_Op& operation) {
    const auto plus = [](std::optional<uint64_t> base, uint64_t offset) {
      return base ? std::optional(*base + offset) : std::nullopt;
    };
    const uint8_t atom = operation.atom;
    if (atom >= DW_OP_lit0 && atom <= DW_OP_lit31) return atom - DW_OP_lit0;
    if (atom >= DW_OP_const1u && atom <= DW_OP_consts) return operation.number;
    if (atom >= DW_OP_breg0 && atom <= DW_OP_breg31)
      return plus(value_of(atom - DW_OP_breg0), operation.number);
    if (atom == DW_OP_bregx) return plus(value_of(operation.number), operation.number2);
    if (atom == DW_OP_addr) return operation.number + bias_;
    if (atom == DW_OP_call_frame_cfa) return frame_address_;
    if (atom == DW_OP_plus_uconst) return plus(pop(), operation.number);
    if (atom == DW_OP_dup) return peek(0);
    if (atom == DW_OP_over) return peek(1);
    if (atom == DW_OP_pick) return peek(operation.number);
    const auto right = pop();
    if (!right) return std::nullopt;
    if (atom == DW_OP_deref) return read(*right, abi_.word_size);
    if (atom == DW_OP_deref_size) return read(*right, operation.number);
    const auto left = pop();
    return left ? apply_operator(atom, *left, *right) : std::nullopt;
  }

  const ProcessView& view_;
  const Abi& abi_;
  Dwarf_Frame* rules_;
  uint64_t bias_;
  const Registers& frame_;
  std::optional<uint64_t> frame_address_;
  std::optional<Address> lacked_;
  std::vector<uint64_t> stack_;
};

}  // namespace

Step step_by_rules(const ProcessView& view, Dwarf_Frame* rules, uint64_t bias,
                   const Registers& frame) {
  return Rules(view, rules, bias, frame).step();
}

}  // namespace memimg
