#include "criu-mem/checkpoint/x86_registers.h"

#include <elf.h>

#include "criu-mem/checkpoint/register_fields.h"
#include "criu-mem/model/xsave.h"

namespace memimg {
namespace {

constexpr size_t kX86Slots = 27;
constexpr size_t kModeField = 28;
constexpr uint64_t kMode32Bit = 2;
// The 64-bit slot of each 32-bit register.
constexpr auto kI386Slots =
    std::to_array<size_t>({5, 11, 12, 13, 14, 4, 10, 23, 24, 25, 26, 15, 16, 17, 18, 19, 20});

// Offsets in an FXSAVE area.
enum Fxsave : size_t {
  kControl = 0,
  kStatus = 2,
  kTags = 4,
  kOpcode = 6,
  kInstruction = 8,
  kOperand = 16,
  kMxcsr = 24,
  kMxcsrMask = 28,
  kX87 = 32,
  kXmm = 160,
  kXmmEnd = 416,
};

std::string decode_fxsave(const pb::X86Float& floating) {
  std::string area;
  store(area, kControl, static_cast<uint16_t>(floating.control()));
  store(area, kStatus, static_cast<uint16_t>(floating.status()));
  store(area, kTags, static_cast<uint16_t>(floating.tags()));
  store(area, kOpcode, static_cast<uint16_t>(floating.opcode()));
  store(area, kInstruction, floating.instruction());
  store(area, kOperand, floating.operand());
  store(area, kMxcsr, floating.mxcsr());
  store(area, kMxcsrMask, floating.mxcsr_mask());
  area += joined(floating.x87(), kXmm - kX87) + joined(floating.xmm(), kXmmEnd - kXmm);
  area.resize(xsave::kLegacyBytes);
  return area;
}

// CRIU does not store XCR0, but it stores an array for each feature that the processor has.
std::string decode_xsave(std::string area, const pb::X86Extended& extended) {
  uint64_t enabled = 3;
  area.resize(xsave::kYmmHigh.offset);
  const auto add = [&](const xsave::Component& part, const auto& values) {
    if (values.empty()) return;
    area.resize(part.offset);
    area += joined(values, part.size);
    enabled |= part.bit;
  };
  add(xsave::kYmmHigh, extended.ymm_high());
  add(xsave::kMpxBounds, extended.mpx_bounds());
  add(xsave::kMpxConfig, extended.mpx_config());
  add(xsave::kOpmask, extended.opmask());
  add(xsave::kZmmHigh, extended.zmm_high());
  add(xsave::kZmm16To31, extended.zmm_16_to_31());
  add(xsave::kPkru, extended.pkru());
  store(area, xsave::kEnabledOffset, enabled);
  store(area, xsave::kInUseOffset, extended.in_use() & enabled);
  return area;
}

std::string decode_segments(const pb::X86Thread& thread) {
  std::string descriptors;
  for (const pb::X86Segment& segment : thread.segments()) {
    uint32_t flags = 0;
    for (const bool bit : {segment.usable(), segment.not_present(), segment.limit_in_pages(),
                           segment.read_exec_only(), segment.contents_high(),
                           segment.contents_low(), segment.is_32_bit()}) {
      flags = flags << 1 | (bit ? 1 : 0);
    }
    append(descriptors, std::array{segment.slot(), segment.base(), segment.limit(), flags});
  }
  return descriptors;
}

}  // namespace

bool is_32_bit(const pb::X86Thread& thread) {
  return parse_slots(thread.general(), kModeField).back() == kMode32Bit;
}

void encode_x86(const Abi& abi, const Thread& thread, pb::X86Thread& out) {
  std::vector<uint64_t> slots = abi.general_registers(thread);
  if (abi.word_size == 4) {
    const std::vector<uint64_t> narrow = std::exchange(slots, std::vector<uint64_t>(kModeField));
    for (size_t i = 0; i < narrow.size(); ++i) slots[kI386Slots[i]] = narrow[i];
    slots.back() = kMode32Bit;
  }
  out.set_general(serialize_slots(slots));
  out.set_clear_tid(0);
  std::string area(register_set(thread, abi.word_size == 4 ? NT_PRXFPREG : NT_PRFPREG));
  area.resize(xsave::kLegacyBytes);
  pb::X86Float& floating = *out.mutable_floating();
  floating.set_control(load<uint16_t>(area, kControl));
  floating.set_status(load<uint16_t>(area, kStatus));
  floating.set_tags(load<uint16_t>(area, kTags));
  floating.set_opcode(load<uint16_t>(area, kOpcode));
  floating.set_instruction(load<uint64_t>(area, kInstruction));
  floating.set_operand(load<uint64_t>(area, kOperand));
  floating.set_mxcsr(load<uint32_t>(area, kMxcsr));
  floating.set_mxcsr_mask(load<uint32_t>(area, kMxcsrMask));
  split_into(area, kX87, kXmm - kX87, floating.mutable_x87());
  split_into(area, kXmm, kXmmEnd - kXmm, floating.mutable_xmm());
}

// The mode is left out, which means 64 bits.
Address exchange_x86_pc(pb::X86Thread& thread, Address pc) {
  std::vector<uint64_t> slots = parse_slots(thread.general(), kX86Slots);
  const Address before(std::exchange(slots[Abi::of(Machine::kX86_64).pc_slot], pc.value()));
  thread.set_general(serialize_slots(slots));
  return before;
}

std::vector<RegisterSet> decode_x86(const pb::X86Thread& thread) {
  const auto slots = parse_slots(thread.general(), kModeField);
  const bool narrow = slots.back() == kMode32Bit;
  std::string general;
  if (narrow) {
    for (const size_t slot : kI386Slots) append(general, static_cast<uint32_t>(slots[slot]));
  } else {
    for (size_t slot = 0; slot < kX86Slots; ++slot) append(general, slots[slot]);
  }
  const std::string fxsave = decode_fxsave(thread.floating());
  std::vector<RegisterSet> sets{{NT_PRSTATUS, general},
                                {narrow ? uint32_t{NT_PRXFPREG} : NT_PRFPREG, fxsave}};
  if (thread.floating().has_extended())
    sets.push_back({NT_X86_XSTATE, decode_xsave(fxsave, thread.floating().extended())});
  if (narrow) sets.push_back({NT_386_TLS, decode_segments(thread)});
  return sets;
}

}  // namespace memimg
