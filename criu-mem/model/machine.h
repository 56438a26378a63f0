// The facts that differ between machines. machine.cc has them in one table, with a row for each.
#pragma once

#include <span>

#include <memimg/process.h>

#include "criu-mem/model/signal_layouts.h"

namespace memimg {

// One machine: its names and numbers, and the layout of its registers.
struct Abi {
  Machine machine = Machine::kUnknown;
  std::string_view name = {};
  std::string_view oci_name = {};  // Its architecture in container images.
  uint32_t criu_number = 0;        // In its images. A 32-bit x86 task has that of x86-64.
  uint16_t elf_machine = 0;
  uint64_t word_size = 8;
  std::endian byte_order = std::endian::little;

  // The rest is set only for a machine whose registers we understand.
  uint32_t core_flags = 0;   // The e_flags of its cores.
  size_t general_count = 0;  // Words in the general register set.
  size_t sp_slot = 0;
  size_t pc_slot = 0;
  size_t frame_slot = 0;  // The frame pointer, in code that has one.
  // Where a call leaves its return address, if not on the stack.
  std::optional<size_t> link_slot = {};
  uint64_t code_mask = UINT64_MAX;  // The bits of a return address that are the address.
  uint64_t red_zone = 0;            // Bytes below the stack pointer that a function may use.
  uint64_t save_area = 0;  // Bytes from a caller's stack pointer up to DWARF's frame address.
  // Floating-point registers in which general ones may be saved. Their slots follow those.
  size_t spare_count = 0;
  std::span<const uint8_t> dwarf_slots = {};    // The slot of each DWARF register, from 0.
  std::span<const uint8_t> context_slots = {};  // The slot of each word of a saved context.
  std::span<const SignalLayout> signal_frames = {};
  // Whether thread-local blocks lie below the thread pointer and the thread's descriptor above, or
  // the reverse.
  bool tls_is_below = false;
  int tls_vector_word = 0;  // From the thread pointer to the word that leads to all its blocks.
  std::optional<Address> (*find_thread_pointer)(const Abi& abi, const Thread& thread) = nullptr;

  static const Abi& of(Machine machine);
  // For any ELF file. It has only the basics, unless we understand the machine's registers.
  static Abi of_elf(uint16_t elf_machine, uint64_t word_size, std::endian byte_order);
  // That of kUnknown if there is none. `word_size` chooses between two with one number.
  static const Abi& of_criu(uint32_t number, uint64_t word_size);
  // These are null unless we understand its registers.
  static const Abi* find(Machine machine);
  static const Abi* find_elf(uint16_t elf_machine, uint64_t word_size);
  // Throws kUnsupported, saying that `what` cannot be done.
  static const Abi& require(const Process& process, std::string_view what);

  Architecture architecture() const;

  uint64_t word(std::string_view data, uint64_t offset) const;
  void append_word(std::string& data, uint64_t value) const;

  std::vector<uint64_t> general_registers(const Thread& thread) const;
  Address sp(const Thread& thread) const { return Address(general_registers(thread)[sp_slot]); }
  Address pc(const Thread& thread) const { return Address(general_registers(thread)[pc_slot]); }
  // Where the thread's descriptor meets its thread-local blocks.
  std::optional<Address> thread_pointer(const Thread& thread) const {
    return find_thread_pointer(*this, thread);
  }
  std::optional<uint64_t> auxv_value(std::string_view auxv, uint64_t type) const;
};

// Empty if the thread has no such set.
std::string_view register_set(const Thread& thread, uint32_t note_type);

}  // namespace memimg
