// The headers of an ELF file, wherever its bytes are: on disk, in a core, or in a target's memory.
#pragma once

#include <elf.h>

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "images/runs/blob.h"

namespace memimg {

// Up to `size` bytes from `offset`; fewer where the rest cannot be had.
using ReadSome = std::function<std::string(uint64_t offset, uint64_t size)>;

ReadSome reader_of(const File& file);
ReadSome reader_of(const Blob& blob);
// Offsets count from `base`.
ReadSome reader_of(const RunMap& runs, Address base = {});

inline bool has_elf_magic(std::string_view bytes) { return bytes.starts_with(ELFMAG); }

// An ELF file's header and program headers. 32-bit ones are widened.
struct ElfImage {
  uint64_t word_size = 8;
  Elf64_Ehdr header{};
  std::vector<Elf64_Phdr> segments;

  // Nothing unless it is little-endian ELF and all its program headers can be read.
  static std::optional<ElfImage> parse(const ReadSome& read);

  const Elf64_Phdr* find(uint32_t segment_type) const;
  // What to add to its virtual addresses when its first byte is mapped at `start`.
  uint64_t bias(Address start) const;
  std::string build_id(const ReadSome& read) const;
};

// Empty if it has none, or is not ELF.
std::string build_id_of(const ReadSome& read);

struct Note {
  std::string_view owner;
  uint32_t type = 0;
  std::string_view contents;
};

// Stops at the first that is cut short.
std::vector<Note> parse_notes(std::string_view bytes, uint64_t alignment = 4);
void append_note(std::string& bytes, const Note& note);

}  // namespace memimg
