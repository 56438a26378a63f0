#pragma once

#include <bitset>

#include "criu-mem/model/machine.h"

namespace memimg {

// The general registers of one frame, by slot, as far as they are known. The pc and the stack
// pointer always are.
class Registers {
 public:
  explicit Registers(const Abi& abi) : abi_(&abi) {}
  Registers(const Abi& abi, const Thread& thread);

  std::optional<uint64_t> get(size_t slot) const {
    return slot < kMostSlots && known_[slot] ? std::optional(values_[slot]) : std::nullopt;
  }
  void set(size_t slot, std::optional<uint64_t> value);

  Address pc() const { return Address(values_[abi_->pc_slot]); }
  Address sp() const { return Address(values_[abi_->sp_slot]); }
  std::optional<uint64_t> link() const {
    return abi_->link_slot ? get(*abi_->link_slot) : std::nullopt;
  }
  // Whether ARM code is in the Thumb set.
  bool is_thumb() const;

  // Whether the frame was stopped at the pc, rather than made a call just before it.
  bool is_interrupted() const { return is_interrupted_; }
  void set_interrupted() { is_interrupted_ = true; }
  // An address within the instruction that the frame is at.
  Address place() const { return is_interrupted_ ? pc() : pc() - 1; }

  // Makes these the registers of the caller, once any saved ones have been put back.
  void return_to(uint64_t return_address, Address sp);

 private:
  static constexpr size_t kMostSlots = 48;

  const Abi* abi_;
  std::array<uint64_t, kMostSlots> values_{};
  std::bitset<kMostSlots> known_;
  bool is_interrupted_ = true;
};

}  // namespace memimg
