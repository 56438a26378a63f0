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

constexpr std::array kAbis{
    Abi{Machine::kX86_64, EM_X86_64, 8, 27, 19, 16, 128, kX86_64Dwarf},
    Abi{Machine::kI386, EM_386, 4, 17, 15, 12, 0, kI386Dwarf},
    Abi{Machine::kAarch64, EM_AARCH64, 8, 34, 31, 32, 0, kAarch64Dwarf},
};

}  // namespace

const Abi* Abi::find(Machine machine) {
  const auto* found = std::ranges::find(kAbis, machine, &Abi::machine);
  return found == kAbis.end() ? nullptr : found;
}

const Abi* Abi::find_elf(uint16_t elf_machine, uint64_t word_size) {
  const auto* found = std::ranges::find(kAbis, elf_machine, &Abi::elf_machine);
  return found == kAbis.end() || found->word_size != word_size ? nullptr : found;
}

const Abi& Abi::require(const Process& process, std::string_view what) {
  if (process.state == ProcessState::kZombie) {
    fail(ErrorCode::kUnsupported, "cannot {}: process {} is a zombie; choose another with --pid",
         what, process.pid);
  }
  if (process.threads.empty() && process.unstopped.empty()) {
    fail(ErrorCode::kUnsupported,
         "cannot {}: the source has no threads, as a CRIU pre-dump holds only pages; use the final "
         "dump",
         what);
  }
  const Abi* abi = find(process.machine);
  if (abi == nullptr) {
    fail(ErrorCode::kUnsupported, "cannot {} for the machine {}; `read` and `maps` still work",
         what, name(process.machine));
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

std::optional<Address> Abi::thread_pointer(const Thread& thread) const {
  constexpr size_t kFsBaseSlot = 21;
  constexpr size_t kGsSlot = 10;
  constexpr size_t kDescriptorBytes = 16;
  if (machine == Machine::kX86_64) return Address(general_registers(thread)[kFsBaseSlot]);
  if (machine == Machine::kAarch64) {
    const std::string_view tls = register_set(thread, NT_ARM_TLS);
    return tls.size() < word_size ? std::nullopt : std::optional(Address(word(tls, 0)));
  }
  const std::string_view descriptors = register_set(thread, NT_386_TLS);
  for (size_t at = 0; at + kDescriptorBytes <= descriptors.size(); at += kDescriptorBytes) {
    if (word(descriptors, at) == general_registers(thread)[kGsSlot] >> 3)
      return Address(word(descriptors, at + 4));
  }
  return std::nullopt;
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

namespace xsave {

std::string to_standard_layout(std::string_view area) {
  constexpr uint64_t kLegacyBits = 3;
  if (area.size() < kYmmHigh.offset) return std::string(area);
  const auto enabled = load<uint64_t>(area, kEnabledOffset);
  // AMD leaves no room for MPX, so its area is too short to be Intel's.
  const Component& last = (enabled & kPkru.bit) ? kPkru : kZmm16To31;
  const bool amd = area.size() < last.offset + last.size;

  std::string result(area.substr(0, kYmmHigh.offset));
  uint64_t kept = kLegacyBits;
  for (const Component& part :
       {kYmmHigh, kMpxBounds, kMpxConfig, kOpmask, kZmmHigh, kZmm16To31, kPkru}) {
    const size_t from = amd && part.amd_offset != 0 ? part.amd_offset : part.offset;
    if (!(enabled & part.bit) || from + part.size > area.size()) continue;
    result.resize(part.offset);
    result += area.substr(from, part.size);
    kept |= part.bit;
  }
  store(result, kEnabledOffset, kept);
  store(result, kInUseOffset, load<uint64_t>(area, kInUseOffset) & kept);
  return result;
}

}  // namespace xsave
}  // namespace memimg
