#include "criu-mem/analysis/registers.h"

#include <elf.h>

namespace memimg {
namespace {

constexpr size_t kArmStatusSlot = 16;
constexpr uint64_t kThumbBit = 1 << 5;

}  // namespace

Registers::Registers(const Abi& abi, const Thread& thread) : abi_(&abi) {
  const std::vector<uint64_t> general = abi.general_registers(thread);
  for (size_t slot = 0; slot < general.size(); ++slot) set(slot, general[slot]);
  // The spare ones follow a control word.
  const std::string_view floating = register_set(thread, NT_PRFPREG);
  for (size_t i = 0; i < abi.spare_count && (i + 2) * abi.word_size <= floating.size(); ++i)
    set(general.size() + i, abi.word(floating, (i + 1) * abi.word_size));
}

void Registers::set(size_t slot, std::optional<uint64_t> value) {
  if (slot >= kMostSlots) return;
  known_[slot] = value.has_value();
  values_[slot] = value.value_or(0) & (UINT64_MAX >> (64 - 8 * abi_->word_size));
}

bool Registers::is_thumb() const {
  return abi_->machine == Machine::kArm && (values_[kArmStatusSlot] & kThumbBit) != 0;
}

void Registers::return_to(uint64_t return_address, Address sp) {
  if (abi_->machine == Machine::kArm)
    set(kArmStatusSlot, (return_address & 1) != 0 ? kThumbBit : 0);
  if (abi_->link_slot) set(*abi_->link_slot, std::nullopt);
  set(abi_->pc_slot, return_address & abi_->code_mask);
  set(abi_->sp_slot, sp.value());
  is_interrupted_ = false;
}

}  // namespace memimg
