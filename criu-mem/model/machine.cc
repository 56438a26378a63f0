#include "criu-mem/model/machine.h"

#include <elf.h>

#include <array>
#include <numeric>

#include "images/util/bytes.h"

namespace memimg {
namespace {

constexpr auto kX86_64Dwarf =
    std::to_array<uint8_t>({10, 12, 11, 5, 13, 14, 4, 19, 9, 8, 7, 6, 3, 2, 1, 0, 16});
constexpr auto kI386Dwarf = std::to_array<uint8_t>({6, 1, 2, 0, 15, 5, 3, 4, 12});
constexpr auto kS390Dwarf =
    std::to_array<uint8_t>({2,  3,  4,  5,  6,  7,  8,  9,  10, 11, 12, 13, 14, 15, 16, 17,
                            27, 29, 31, 33, 28, 30, 32, 34, 35, 37, 39, 41, 36, 38, 40, 42});
// For a machine that numbers its registers in the order of their slots.
template <size_t kCount>
constexpr auto kInOrder = [] {
  std::array<uint8_t, kCount> slots{};
  std::iota(slots.begin(), slots.end(), 0);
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

std::optional<Address> in_r13(const Abi& abi, const Thread& thread) {
  constexpr uint64_t kBias = 0x7000;
  return Address(abi.general_registers(thread)[13] - kBias);
}

std::optional<Address> in_access_registers(const Abi& abi, const Thread& thread) {
  constexpr size_t kFirstPairSlot = 18;
  return Address(abi.general_registers(thread)[kFirstPairSlot]);
}

std::optional<Address> in_tp(const Abi& abi, const Thread& thread) {
  constexpr size_t kTpSlot = 4;
  return Address(abi.general_registers(thread)[kTpSlot]);
}

constexpr std::array kAbis{
    Abi{.machine = Machine::kUnknown, .name = "unknown"},
    Abi{.machine = Machine::kX86_64,
        .name = "x86-64",
        .oci_name = "amd64",
        .criu_number = 1,
        .elf_machine = EM_X86_64,
        .word_size = 8,
        .general_count = 27,
        .sp_slot = 19,
        .pc_slot = 16,
        .frame_slot = 4,
        .red_zone = 128,
        .dwarf_slots = kX86_64Dwarf,
        .context_slots = signal_layouts::kX86_64Context,
        .signal_frames = signal_layouts::kX86_64,
        .tls_is_below = true,
        .tls_vector_word = 1,
        .find_thread_pointer = in_fs_base},
    Abi{.machine = Machine::kI386,
        .name = "i386",
        .oci_name = "386",
        .criu_number = 1,
        .elf_machine = EM_386,
        .word_size = 4,
        .general_count = 17,
        .sp_slot = 15,
        .pc_slot = 12,
        .frame_slot = 5,
        .dwarf_slots = kI386Dwarf,
        .context_slots = signal_layouts::kI386Context,
        .signal_frames = signal_layouts::kI386,
        .tls_is_below = true,
        .tls_vector_word = 1,
        .find_thread_pointer = in_gs_descriptor},
    Abi{.machine = Machine::kAarch64,
        .name = "aarch64",
        .oci_name = "arm64",
        .criu_number = 3,
        .elf_machine = EM_AARCH64,
        .word_size = 8,
        .general_count = 34,
        .sp_slot = 31,
        .pc_slot = 32,
        .frame_slot = 29,
        .link_slot = 30,
        .code_mask = (uint64_t{1} << 48) - 1,  // The rest may be a signature.
        .dwarf_slots = kInOrder<32>,
        .context_slots = kInOrder<34>,
        .signal_frames = signal_layouts::kAarch64,
        .find_thread_pointer = in_arm_tls},
    Abi{.machine = Machine::kArm,
        .name = "arm",
        .oci_name = "arm",
        .criu_number = 2,
        .elf_machine = EM_ARM,
        .word_size = 4,
        .general_count = 18,
        .sp_slot = 13,
        .pc_slot = 15,
        .frame_slot = 11,
        .link_slot = 14,
        .code_mask = ~uint64_t{1},  // The lowest bit chooses Thumb.
        .dwarf_slots = kInOrder<16>,
        .context_slots = kInOrder<17>,
        .signal_frames = signal_layouts::kArm,
        .find_thread_pointer = in_arm_tls},
    Abi{.machine = Machine::kPpc64,
        .name = "ppc64",
        .oci_name = "ppc64le",
        .criu_number = 4,
        .elf_machine = EM_PPC64,
        .core_flags = 2,
        .general_count = 48,
        .sp_slot = 1,
        .pc_slot = 32,
        .frame_slot = 31,
        .link_slot = 36,
        .red_zone = 288,
        .dwarf_slots = kInOrder<32>,
        .context_slots = kInOrder<39>,
        .signal_frames = signal_layouts::kPpc64,
        .tls_vector_word = -1,
        .find_thread_pointer = in_r13},
    Abi{.machine = Machine::kS390,
        .name = "s390",
        .oci_name = "s390x",
        .criu_number = 5,
        .elf_machine = EM_S390,
        .byte_order = std::endian::big,
        .general_count = 27,
        .sp_slot = 17,
        .pc_slot = 1,
        .frame_slot = 13,
        .link_slot = 16,
        .save_area = 160,
        .spare_count = 16,
        .dwarf_slots = kS390Dwarf,
        .context_slots = kInOrder<43>,
        .signal_frames = signal_layouts::kS390,
        .tls_is_below = true,
        .tls_vector_word = 1,
        .find_thread_pointer = in_access_registers},
    Abi{.machine = Machine::kRiscv64,
        .name = "riscv64",
        .oci_name = "riscv64",
        .criu_number = 8,
        .elf_machine = EM_RISCV,
        .general_count = 32,
        .sp_slot = 2,
        .pc_slot = 0,
        .frame_slot = 8,
        .link_slot = 1,
        .dwarf_slots = kInOrder<32>,
        .context_slots = kInOrder<32>,
        .signal_frames = signal_layouts::kRiscv64,
        .tls_vector_word = -2,
        .find_thread_pointer = in_tp},
    Abi{.machine = Machine::kMips,
        .name = "mips",
        .oci_name = "mips64le",
        .criu_number = 6,
        .elf_machine = EM_MIPS},
    Abi{.machine = Machine::kLoongarch64,
        .name = "loongarch64",
        .oci_name = "loong64",
        .criu_number = 7,
        .elf_machine = 258},
};

// By ELF number, the names of machines that have no row, and of the other forms of those that do.
constexpr auto kOtherMachines =
    std::to_array<std::pair<uint16_t, std::string_view>>({{EM_SPARC, "sparc"},
                                                          {EM_SPARC32PLUS, "sparc"},
                                                          {EM_SPARCV9, "sparc64"},
                                                          {EM_68K, "m68k"},
                                                          {EM_MIPS, "mips"},
                                                          {EM_PARISC, "parisc"},
                                                          {EM_PPC, "ppc"},
                                                          {EM_PPC64, "ppc64be"},
                                                          {EM_S390, "s390-31"},
                                                          {EM_ARM, "armeb"},
                                                          {EM_SH, "sh"},
                                                          {EM_IA_64, "ia64"},
                                                          {EM_X86_64, "x32"},
                                                          {EM_OPENRISC, "openrisc"},
                                                          {EM_XTENSA, "xtensa"},
                                                          {EM_AARCH64, "aarch64_be"},
                                                          {EM_MICROBLAZE, "microblaze"},
                                                          {EM_ARCV2, "arc"},
                                                          {EM_RISCV, "riscv32"},
                                                          {EM_CSKY, "csky"},
                                                          {EM_ALPHA, "alpha"}});

}  // namespace

std::string_view name(Machine machine) { return Abi::of(machine).name; }
uint64_t word_size(Machine machine) { return Abi::of(machine).word_size; }

const Abi& Abi::of(Machine machine) {
  const auto* found = std::ranges::find(kAbis, machine, &Abi::machine);
  return found == kAbis.end() ? kAbis[0] : *found;
}

Abi Abi::of_elf(uint16_t elf_machine, uint64_t word_size, std::endian byte_order) {
  for (const Abi& abi : kAbis) {
    if (abi.machine != Machine::kUnknown && abi.elf_machine == elf_machine &&
        abi.word_size == word_size && abi.byte_order == byte_order)
      return abi;
  }
  Abi other{.elf_machine = elf_machine, .word_size = word_size, .byte_order = byte_order};
  for (const auto& [number, name] : kOtherMachines) {
    if (number == elf_machine) other.name = name;
  }
  return other;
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

const Abi& Abi::require(const Process& process, std::string_view what) {
  if (process.state == ProcessState::kZombie) {
    fail(ErrorCode::kUnsupported, "cannot {}: process {} is a zombie; {}", what, process.pid,
         describe(Remedy::kChooseProcess));
  }
  const Abi* abi = find(process.machine);
  const bool has_threads = !process.threads.empty() || !process.unstopped.empty();
  // A pre-dump does not say what its machine is.
  if (abi == nullptr && (has_threads || process.architecture.name != kAbis[0].name)) {
    fail(ErrorCode::kUnsupported, "cannot {} for the machine {}; {}", what,
         process.architecture.name, describe(Remedy::kOnlyRead));
  }
  if (abi == nullptr || !has_threads) {
    fail(ErrorCode::kUnsupported,
         "cannot {}: the source has no threads, as a CRIU pre-dump holds only pages; use the final "
         "dump",
         what);
  }
  return *abi;
}

Architecture Abi::architecture() const {
  return {name.empty() ? fmt::format("ELF machine {}", elf_machine) : std::string(name), word_size,
          byte_order};
}

uint64_t Abi::word(std::string_view data, uint64_t offset) const {
  return word_size == 8 ? load<uint64_t>(data, offset, byte_order)
                        : load<uint32_t>(data, offset, byte_order);
}

void Abi::append_word(std::string& data, uint64_t value) const {
  word_size == 8 ? append(data, value, byte_order)
                 : append(data, static_cast<uint32_t>(value), byte_order);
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
