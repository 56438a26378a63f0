#include "criu-mem/checkpoint/criu_registers.h"

#include <elf.h>

#include "criu-mem/checkpoint/register_fields.h"
#include "criu-mem/checkpoint/x86_registers.h"

namespace memimg {
namespace {

// The sizes of rows of registers, in the kernel's sets.
constexpr size_t kArm64Integers = 31;
constexpr size_t kArm64VectorBytes = 512;
constexpr size_t kSixteenWords = 16 * sizeof(uint64_t);
constexpr size_t kThirtyTwoWords = 32 * sizeof(uint64_t);
constexpr size_t kPpc64FloatBytes = 33 * sizeof(uint64_t);
constexpr size_t kPpc64VectorBytes = 66 * sizeof(uint64_t);
constexpr size_t kS390AccessBytes = 16 * sizeof(uint32_t);
constexpr size_t kS390GuardedBytes = 4 * sizeof(uint64_t);

// The 32-bit register that follows a row, or 0 if the set lacks it.
uint32_t status_at(std::string_view set, size_t offset, std::endian order = std::endian::little) {
  return set.size() < offset + sizeof(uint32_t) ? 0 : load<uint32_t>(set, offset, order);
}

RegisterSet general_set(Machine machine, const std::string& message) {
  const Abi& abi = Abi::of(machine);
  RegisterSet set{NT_PRSTATUS, {}};
  for (const uint64_t value : parse_slots(message, abi.general_count))
    abi.append_word(set.contents, value);
  return set;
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
  split_into(vectors, 0, kArm64VectorBytes, out.mutable_floating()->mutable_v());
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

void encode_arm(const Abi& abi, const Thread& thread, pb::ArmThread& out) {
  out.set_clear_tid(0);
  out.set_thread_pointer(abi.thread_pointer(thread).value_or(Address()).value());
  out.set_general(serialize_slots(abi.general_registers(thread)));
  const std::string_view set = register_set(thread, NT_ARM_VFP);
  pb::ArmFloat& floating = *out.mutable_floating();
  split_into(set, 0, kThirtyTwoWords, floating.mutable_d());
  floating.set_status(status_at(set, kThirtyTwoWords));
  floating.set_exception(0);
  floating.set_instruction(0);
  floating.set_second_instruction(0);
}

std::vector<RegisterSet> decode_arm(const pb::ArmThread& thread) {
  std::string floating = joined(thread.floating().d(), kThirtyTwoWords);
  append(floating, thread.floating().status());
  std::string tls;
  append(tls, thread.thread_pointer());
  return {general_set(Machine::kArm, thread.general()), {NT_ARM_VFP, floating}, {NT_ARM_TLS, tls}};
}

void encode_riscv(const Abi& abi, const Thread& thread, pb::RiscvThread& out) {
  out.set_clear_tid(0);
  out.set_thread_pointer(abi.thread_pointer(thread).value_or(Address()).value());
  out.set_general(serialize_slots(abi.general_registers(thread)));
  const std::string_view set = register_set(thread, NT_PRFPREG);
  split_into(set, 0, kThirtyTwoWords, out.mutable_floating()->mutable_f());
  out.mutable_floating()->set_status(status_at(set, kThirtyTwoWords));
}

std::vector<RegisterSet> decode_riscv(const pb::RiscvThread& thread) {
  std::string floating = joined(thread.floating().f(), kThirtyTwoWords);
  append(floating, std::array{thread.floating().status(), 0U});
  return {general_set(Machine::kRiscv64, thread.general()), {NT_PRFPREG, floating}};
}

void encode_ppc64(const Abi& abi, const Thread& thread, pb::Ppc64Thread& out) {
  const std::vector<uint64_t> slots = abi.general_registers(thread);
  out.set_clear_tid(0);
  pb::Ppc64General& general = *out.mutable_general();
  general.mutable_r()->Add(slots.begin(), slots.begin() + 32);
  general.set_pc(slots[32]);
  general.set_msr(slots[33]);
  general.set_original_r3(slots[34]);
  general.set_counter(slots[35]);
  general.set_link(slots[36]);
  general.set_xer(slots[37]);
  general.set_condition(slots[38]);
  general.set_trap(slots[40]);
  if (const std::string_view set = register_set(thread, NT_PRFPREG); !set.empty())
    split_into(set, 0, kPpc64FloatBytes, out.mutable_floating()->mutable_words());
  if (const std::string_view set = register_set(thread, NT_PPC_VMX); !set.empty()) {
    split_into(set, 0, kPpc64VectorBytes, out.mutable_vectors()->mutable_words());
    out.mutable_vectors()->set_in_use(status_at(set, kPpc64VectorBytes));
  }
  if (const std::string_view set = register_set(thread, NT_PPC_VSX); !set.empty())
    split_into(set, 0, kThirtyTwoWords, out.mutable_vsx()->mutable_words());
}

// Of a thread or of its transaction, which have the same fields.
template <typename State>
std::vector<RegisterSet> decode_ppc64(const State& state) {
  const Abi& abi = Abi::of(Machine::kPpc64);
  const pb::Ppc64General& saved = state.general();
  std::string general = joined(saved.r(), kThirtyTwoWords);
  append(general,
         std::array{saved.pc(), saved.msr(), saved.original_r3(), saved.counter(), saved.link(),
                    saved.xer(), saved.condition(), uint64_t{0}, saved.trap()});
  general.resize(abi.general_count * abi.word_size);
  std::vector<RegisterSet> sets{{NT_PRSTATUS, general}};
  if (state.has_floating())
    sets.push_back({NT_PRFPREG, joined(state.floating().words(), kPpc64FloatBytes)});
  if (state.has_vectors()) {
    sets.push_back({NT_PPC_VMX, joined(state.vectors().words(), kPpc64VectorBytes)});
    append(sets.back().contents, std::array{state.vectors().in_use(), 0U, 0U, 0U});
  }
  if (state.has_vsx()) sets.push_back({NT_PPC_VSX, joined(state.vsx().words(), kThirtyTwoWords)});
  return sets;
}

void encode_s390(const Abi& abi, const Thread& thread, pb::S390Thread& out) {
  const std::endian order = abi.byte_order;
  const std::vector<uint64_t> slots = abi.general_registers(thread);
  out.set_clear_tid(0);
  pb::S390General& general = *out.mutable_general();
  general.set_psw_mask(slots[0]);
  general.set_pc(slots[1]);
  general.mutable_r()->Add(slots.begin() + 2, slots.begin() + 18);
  split_into(register_set(thread, NT_PRSTATUS), 18 * abi.word_size, kS390AccessBytes,
             general.mutable_access(), order);
  general.set_original_r2(slots.back());
  general.set_system_call(status_at(register_set(thread, NT_S390_SYSTEM_CALL), 0, order));
  const std::string_view floating = register_set(thread, NT_PRFPREG);
  out.mutable_floating()->set_control(status_at(floating, 0, order));
  split_into(floating, abi.word_size, kSixteenWords, out.mutable_floating()->mutable_f(), order);
  if (const std::string_view set = register_set(thread, NT_S390_VXRS_LOW); !set.empty())
    split_into(set, 0, kSixteenWords, out.mutable_vectors_low()->mutable_words(), order);
  if (const std::string_view set = register_set(thread, NT_S390_VXRS_HIGH); !set.empty())
    split_into(set, 0, kThirtyTwoWords, out.mutable_vectors_high()->mutable_words(), order);
}

std::vector<RegisterSet> decode_s390(const pb::S390Thread& thread) {
  constexpr std::endian kOrder = std::endian::big;
  const pb::S390General& saved = thread.general();
  std::string general;
  append(general, saved.psw_mask(), kOrder);
  append(general, saved.pc(), kOrder);
  general +=
      joined(saved.r(), kSixteenWords, kOrder) + joined(saved.access(), kS390AccessBytes, kOrder);
  append(general, saved.original_r2(), kOrder);
  std::string floating;
  append(floating, thread.floating().control(), kOrder);
  append(floating, uint32_t{0});
  floating += joined(thread.floating().f(), kSixteenWords, kOrder);
  std::string call;
  append(call, saved.system_call(), kOrder);
  std::vector<RegisterSet> sets{
      {NT_PRSTATUS, general}, {NT_PRFPREG, floating}, {NT_S390_SYSTEM_CALL, call}};
  const auto add = [&](uint32_t type, const pb::RegisterRow& row, size_t size) {
    if (!row.words().empty()) sets.push_back({type, joined(row.words(), size, kOrder)});
  };
  add(NT_S390_VXRS_LOW, thread.vectors_low(), kSixteenWords);
  add(NT_S390_VXRS_HIGH, thread.vectors_high(), kThirtyTwoWords);
  add(NT_S390_GS_CB, thread.guarded_storage(), kS390GuardedBytes);
  add(NT_S390_GS_BC, thread.guarded_broadcast(), kS390GuardedBytes);
  return sets;
}

}  // namespace

void encode_registers(Machine machine, const Thread& thread, pb::Task& task) {
  const Abi& abi = Abi::of(machine);
  task.set_machine(abi.criu_number);
  if (thread.registers.empty()) return;
  if (machine == Machine::kX86_64 || machine == Machine::kI386)
    encode_x86(abi, thread, *task.mutable_x86());
  if (machine == Machine::kAarch64) encode_arm64(abi, thread, *task.mutable_arm64());
  if (machine == Machine::kArm) encode_arm(abi, thread, *task.mutable_arm());
  if (machine == Machine::kRiscv64) encode_riscv(abi, thread, *task.mutable_riscv());
  if (machine == Machine::kPpc64) encode_ppc64(abi, thread, *task.mutable_ppc64());
  if (machine == Machine::kS390) encode_s390(abi, thread, *task.mutable_s390());
  for (const RegisterSet& set : thread.registers) {
    pb::RawRegisters& raw = *task.add_raw_registers();
    raw.set_note_type(set.note_type);
    raw.set_contents(set.contents);
  }
}

Machine decode_machine(const pb::Task& task) {
  return Abi::of_criu(task.machine(), is_32_bit(task.x86()) ? 4 : 8).machine;
}

std::vector<RegisterSet> decode_registers(const pb::Task& task) {
  std::vector<RegisterSet> sets;
  for (const pb::RawRegisters& raw : task.raw_registers())
    sets.push_back({raw.note_type(), raw.contents()});
  if (!sets.empty()) return sets;
  if (task.has_x86()) return decode_x86(task.x86());
  if (task.has_arm64()) return decode_arm64(task.arm64());
  if (task.has_arm()) return decode_arm(task.arm());
  if (task.has_riscv()) return decode_riscv(task.riscv());
  if (task.ppc64().has_transaction()) return decode_ppc64(task.ppc64().transaction());
  if (task.has_ppc64()) return decode_ppc64(task.ppc64());
  if (task.has_s390()) return decode_s390(task.s390());
  return {};
}

Address exchange_pc(pb::Task& task, Address pc) {
  if (task.has_x86()) return exchange_x86_pc(*task.mutable_x86(), pc);
  const Address before(task.arm64().general().pc());
  task.mutable_arm64()->mutable_general()->set_pc(pc.value());
  return before;
}

void encode_auxv(const Process& process, pb::AddressSpace& space) {
  // CRIU takes the vector in words of its own size, and for i386 it is a 64-bit program.
  const Abi& criu = Abi::of(process.machine == Machine::kI386 ? Machine::kX86_64 : process.machine);
  for (size_t at = 0; at + criu.word_size <= process.auxv.size(); at += criu.word_size)
    space.add_auxv(criu.word(process.auxv, at));
}

std::string decode_auxv(Machine machine, const pb::AddressSpace& space) {
  // Pairs of 32-bit words may be packed into one, as for i386 and in our earlier images of ARM.
  const bool is_wide =
      std::ranges::any_of(space.auxv(), [](uint64_t word) { return word > UINT32_MAX; });
  const Abi& abi = Abi::of(machine);
  std::string auxv;
  for (const uint64_t word : space.auxv())
    is_wide ? append(auxv, word, abi.byte_order) : abi.append_word(auxv, word);
  return auxv;
}

}  // namespace memimg
