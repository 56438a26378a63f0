#include "criu-mem/checkpoint/criu_registers.h"

#include <elf.h>
#include <google/protobuf/io/coded_stream.h>
#include <google/protobuf/io/zero_copy_stream_impl_lite.h>

#include "criu-mem/model/machine.h"
#include "criu-mem/model/xsave.h"
#include "images/util/bytes.h"

namespace memimg {
namespace {

namespace io = google::protobuf::io;
template <typename T>
using Repeated = google::protobuf::RepeatedField<T>;

// Task::machine, for those whose registers have a message here.
constexpr uint32_t kCriuX86 = 1;
constexpr uint32_t kCriuArm64 = 3;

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
constexpr size_t kArm64Integers = 31;
constexpr size_t kArm64VectorBytes = 512;

template <typename T>
void split_into(std::string_view bytes, Repeated<T>* values) {
  for (size_t at = 0; at + sizeof(T) <= bytes.size(); at += sizeof(T))
    values->Add(load<T>(bytes, at));
}

// Exactly `size` bytes, however many values there are.
template <typename T>
std::string joined(const Repeated<T>& values, size_t size) {
  std::string bytes;
  for (const T value : values) append(bytes, value);
  bytes.resize(size);
  return bytes;
}

// By field number, less one.
std::array<uint64_t, kModeField> parse_x86_general(const std::string& message) {
  std::array<uint64_t, kModeField> slots{};
  io::CodedInputStream input(reinterpret_cast<const uint8_t*>(message.data()),
                             static_cast<int>(message.size()));
  uint64_t value = 0;
  for (uint32_t tag = 0;
       (tag = input.ReadTag()) != 0 && tag % 8 == 0 && input.ReadVarint64(&value);) {
    if (tag / 8 <= slots.size()) slots[tag / 8 - 1] = value;
  }
  return slots;
}

void encode_x86(const Abi& abi, const Thread& thread, pb::X86Thread& out) {
  std::vector<uint64_t> slots = abi.general_registers(thread);
  if (abi.word_size == 4) {
    const std::vector<uint64_t> narrow = std::exchange(slots, std::vector<uint64_t>(kModeField));
    for (size_t i = 0; i < narrow.size(); ++i) slots[kI386Slots[i]] = narrow[i];
    slots.back() = kMode32Bit;
  }
  {
    io::StringOutputStream stream(out.mutable_general());
    io::CodedOutputStream output(&stream);
    for (uint32_t i = 0; i < slots.size(); ++i) {
      output.WriteTag((i + 1) * 8);
      output.WriteVarint64(slots[i]);
    }
  }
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
  split_into(area.substr(kX87, kXmm - kX87), floating.mutable_x87());
  split_into(area.substr(kXmm, kXmmEnd - kXmm), floating.mutable_xmm());
}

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

std::vector<RegisterSet> decode_x86(const pb::X86Thread& thread) {
  const auto slots = parse_x86_general(thread.general());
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

void encode_arm64(const Abi& abi, const Thread& thread, pb::Arm64Thread& out) {
  const std::vector<uint64_t> slots = abi.general_registers(thread);
  out.set_clear_tid(0);
  out.set_thread_pointer(abi.thread_pointer(thread).value_or(Address()).value());
  pb::Arm64General& general = *out.mutable_general();
  general.mutable_x()->Add(slots.begin(), slots.begin() + kArm64Integers);
  general.set_sp(slots[abi.sp_slot]);
  general.set_pc(slots[abi.pc_slot]);
  general.set_pstate(slots.back());
  std::string vectors(register_set(thread, NT_PRFPREG));
  vectors.resize(kArm64VectorBytes + 2 * sizeof(uint32_t));
  split_into(vectors.substr(0, kArm64VectorBytes), out.mutable_floating()->mutable_v());
  out.mutable_floating()->set_status(load<uint32_t>(vectors, kArm64VectorBytes));
  out.mutable_floating()->set_control(
      load<uint32_t>(vectors, kArm64VectorBytes + sizeof(uint32_t)));
}

std::vector<RegisterSet> decode_arm64(const pb::Arm64Thread& thread) {
  std::string general = joined(thread.general().x(), kArm64Integers * sizeof(uint64_t));
  append(general,
         std::array{thread.general().sp(), thread.general().pc(), thread.general().pstate()});
  std::string vectors = joined(thread.floating().v(), kArm64VectorBytes);
  append(vectors, std::array{thread.floating().status(), thread.floating().control(), 0U, 0U});
  std::string tls;
  append(tls, thread.thread_pointer());
  return {{NT_PRSTATUS, general}, {NT_PRFPREG, vectors}, {NT_ARM_TLS, tls}};
}

}  // namespace

void encode_registers(Machine machine, const Thread& thread, pb::Task& task) {
  const Abi& abi = Abi::of(machine);
  task.set_machine(abi.criu_number);
  if (thread.registers.empty()) return;
  if (abi.criu_number == kCriuX86) encode_x86(abi, thread, *task.mutable_x86());
  if (abi.criu_number == kCriuArm64) encode_arm64(abi, thread, *task.mutable_arm64());
  for (const RegisterSet& set : thread.registers) {
    pb::RawRegisters& raw = *task.add_raw_registers();
    raw.set_note_type(set.note_type);
    raw.set_contents(set.contents);
  }
}

Machine decode_machine(const pb::Task& task) {
  const bool narrow =
      task.has_x86() && parse_x86_general(task.x86().general()).back() == kMode32Bit;
  return Abi::of_criu(task.machine(), narrow ? 4 : 8).machine;
}

std::vector<RegisterSet> decode_registers(const pb::Task& task) {
  std::vector<RegisterSet> sets;
  for (const pb::RawRegisters& raw : task.raw_registers())
    sets.push_back({raw.note_type(), raw.contents()});
  if (!sets.empty()) return sets;
  if (task.has_x86()) return decode_x86(task.x86());
  if (task.has_arm64()) return decode_arm64(task.arm64());
  return {};
}

}  // namespace memimg
