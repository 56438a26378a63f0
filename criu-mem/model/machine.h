// What differs between the machines whose registers we understand.
#pragma once

#include <span>

#include <memimg/process.h>

namespace memimg {

struct Abi {
  Machine machine;
  uint16_t elf_machine;
  uint64_t word_size;
  size_t general_count;  // Words in the general register set.
  size_t sp_slot;
  size_t pc_slot;
  uint64_t red_zone;  // Bytes below the stack pointer that a function may use.
  // The slot of each DWARF register, from 0.
  std::span<const uint8_t> dwarf_slots;

  // Null for a machine that we only know by name.
  static const Abi* find(Machine machine);
  static const Abi* find_elf(uint16_t elf_machine, uint64_t word_size);
  // Throws kUnsupported, saying that `what` cannot be done.
  static const Abi& require(const Process& process, std::string_view what);

  uint64_t word(std::string_view data, uint64_t offset) const;
  void append_word(std::string& data, uint64_t value) const;

  std::vector<uint64_t> general_registers(const Thread& thread) const;
  Address sp(const Thread& thread) const { return Address(general_registers(thread)[sp_slot]); }
  Address pc(const Thread& thread) const { return Address(general_registers(thread)[pc_slot]); }
  std::optional<Address> thread_pointer(const Thread& thread) const;
  std::optional<uint64_t> auxv_value(std::string_view auxv, uint64_t type) const;
};

// Empty if the thread has no such set.
std::string_view register_set(const Thread& thread, uint32_t note_type);

// XSAVE areas. Intel's standard layout is the only one that every debugger reads.
namespace xsave {

inline constexpr size_t kLegacyBytes = 512;
inline constexpr size_t kEnabledOffset = 464;  // Where the kernel puts XCR0.
inline constexpr size_t kInUseOffset = 512;

struct Component {
  uint64_t bit;
  size_t offset;
  size_t size;
  size_t amd_offset;
};
inline constexpr Component kYmmHigh{1 << 2, 576, 256, 576};
inline constexpr Component kMpxBounds{1 << 3, 960, 64, 0};
inline constexpr Component kMpxConfig{1 << 4, 1024, 64, 0};
inline constexpr Component kOpmask{1 << 5, 1088, 64, 832};
inline constexpr Component kZmmHigh{1 << 6, 1152, 512, 896};
inline constexpr Component kZmm16To31{1 << 7, 1664, 1024, 1408};
inline constexpr Component kPkru{1 << 9, 2688, 8, 2432};

// Takes Intel's or AMD's layout. Components that debuggers do not know, such as AMX, are dropped.
std::string to_standard_layout(std::string_view area);

}  // namespace xsave

}  // namespace memimg
