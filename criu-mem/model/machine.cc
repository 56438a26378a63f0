#include "criu-mem/model/machine.h"

#include <elf.h>

#include <array>

#include "images/util/bytes.h"

namespace memimg {
namespace {

constexpr auto kX86_64Dwarf =
    std::to_array<uint8_t>({10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0, 16});
constexpr auto kI386Dwarf = std::to_array<uint8_t>({6, 1, 2, 0, 15, 5, 3, 4, 12});
constexpr auto kAarch64Dwarf = [] {
  std::array<uint8_t, 32> slots{};
  for (size_t i = 0; i < slots.size(); ++i) slots[i] = i;
  return slots;
}();

std::optional<Address> in_fs_base(const Abi& abi, const Thread& thread) {
  constexpr size_t kFsBaseSlot = 21;
  return Address(abi.general_registers(thread)[kFsBaseSlot]);
}

std::optional<Address> in_gs_descriptor(const Abi& abi, const Thread& thread) {
  constexpr size_t kGsSlot = 10;
  constexpr size_t kDescriptorBytes = 16;
  const std::string_view descriptors = register_set(thread, NT_386_TLS);
  for (size_t at = 0; at + kDescriptorBytes <= descriptors.size(); at += kDescriptorBytes) {
    if (abi.word(descriptors, at) == abi.general_registers(thread)[kGsSlot] >> 3)
      return Address(abi.word(descriptors, at + 4));
  }
  return std::nullopt;
}

std::optional<Address> in_arm_tls(const Abi& abi, const Thread& thread) {
  const std::string_view tls = register_set(thread, NT_ARM_TLS);
  return tls.size() < abi.word_size ? std::nullopt : std::optional(Address(abi.word(tls, 0)));
}

constexpr std::array kAbis{
    Abi{.machine = Machine::kUnknown, .name = "unknown"},
    Abi{.machine = Machine::kX86_64,
        .name = "x86-64",
        .criu_number = 1,
        .elf_machine = EM_X86_64,
        .word_size = 8,
        .general_count = 27,
        .sp_slot = 19,
        .pc_slot = 16,
        .red_zone = 128,
        .dwarf_slots = kX86_64Dwarf,
        .tls_is_below = true,
        .find_thread_pointer = in_fs_base},
    Abi{.machine = Machine::kI386,
        .name = "i386",
        .criu_number = 1,
        .elf_machine = EM_386,
        .word_size = 4,
        .general_count = 17,
        .sp_slot = 15,
        .pc_slot = 12,
        .dwarf_slots = kI386Dwarf,
        .tls_is_below = true,
        .find_thread_pointer = in_gs_descriptor},
    Abi{.machine = Machine::kAarch64,
        .name = "aarch64",
        .criu_number = 3,
        .elf_machine = EM_AARCH64,
        .word_size = 8,
        .general_count = 34,
        .sp_slot = 31,
        .pc_slot = 32,
        .link_slot = 30,
        .dwarf_slots = kAarch64Dwarf,
        .find_thread_pointer = in_arm_tls},
    Abi{.machine = Machine::kArm, .name = "arm", .criu_number = 2, .word_size = 4},
    Abi{.machine = Machine::kPpc64, .name = "ppc64", .criu_number = 4},
    Abi{.machine = Machine::kS390, .name = "s390", .criu_number = 5},
    Abi{.machine = Machine::kMips, .name = "mips", .criu_number = 6},
    Abi{.machine = Machine::kLoongarch64, .name = "loongarch64", .criu_number = 7},
    Abi{.machine = Machine::kRiscv64, .name = "riscv64", .criu_number = 8},
};

}  // namespace

std::string_view name(Machine machine) { return Abi::of(machine).name; }
uint64_t word_size(Machine machine) { return Abi::of(machine).word_size; }

const Abi& Abi::of(Machine machine) {
  const auto* found = std::ranges::find(kAbis, machine, &Abi::machine);
  return found == kAbis.end() ? kAbis[0] : *found;
}

const Abi& Abi::of_criu(uint32_t number, uint64_t word_size) {
  const Abi* found = kAbis.data();
  for (const Abi& abi : kAbis) {
    if (abi.criu_number == number && (found == kAbis.data() || abi.word_size == word_size))
      found = &abi;
  }
  return *found;
}

const Abi* Abi::find(Machine machine) {
  return of(machine).general_count > 0 ? &of(machine) : nullptr;
}

const Abi* Abi::find_elf(uint16_t elf_machine, uint64_t word_size) {
  for (const Abi& abi : kAbis) {
    if (abi.elf_machine == elf_machine && abi.word_size == word_size) return find(abi.machine);
  }
  return nullptr;
}

std::string Abi::names_understood() {
  std::string names;
  for (const Abi& abi : kAbis) {
    if (abi.general_count > 0) (names += names.empty() ? "" : ", ") += abi.name;
  }
  return names;
}

const Abi& Abi::require(const Process& process, std::string_view what) {
  if (process.state == ProcessState::kZombie) {
    fail(ErrorCode::kUnsupported, "cannot {}: process {} is a zombie; {}", what, process.pid,
         describe(Remedy::kChooseProcess));
  }
  if (process.threads.empty() && process.unstopped.empty()) {
    fail(ErrorCode::kUnsupported,
         "cannot {}: the source has no threads, as a CRIU pre-dump holds only pages; use the final "
         "dump",
         what);
  }
  const Abi* abi = find(process.machine);
  if (abi == nullptr) {
    fail(ErrorCode::kUnsupported, "cannot {} for the machine {}; {}", what,
         of(process.machine).name, describe(Remedy::kOnlyRead));
  }
  return *abi;
}

uint64_t Abi::word(std::string_view data, uint64_t offset) const {
  return word_size == 8 ? load<uint64_t>(data, offset) : load<uint32_t>(data, offset);
}

void Abi::append_word(std::string& data, uint64_t value) const {
  word_size == 8 ? append(data, value) : append(data, static_cast<uint32_t>(value));
}

std::vector<uint64_t> Abi::general_registers(const Thread& thread) const {
  const std::string_view set = register_set(thread, NT_PRSTATUS);
  if (set.size() < general_count * word_size) {
    fail(ErrorCode::kCorrupt, "the source lacks the registers of thread {}", thread.tid);
  }
  std::vector<uint64_t> values(general_count);
  for (size_t i = 0; i < general_count; ++i) values[i] = word(set, i * word_size);
  return values;
}

std::optional<uint64_t> Abi::auxv_value(std::string_view auxv, uint64_t type) const {
  for (size_t at = 0; at + 2 * word_size <= auxv.size(); at += 2 * word_size) {
    if (word(auxv, at) == type) return word(auxv, at + word_size);
  }
  return std::nullopt;
}

std::string_view register_set(const Thread& thread, uint32_t note_type) {
  const auto found = std::ranges::find(thread.registers, note_type, &RegisterSet::note_type);
  return found == thread.registers.end() ? std::string_view() : found->contents;
}

}  // namespace memimg
