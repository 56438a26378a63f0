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

// These turn a header of either size from our byte order to `order`, or back.
template <typename Ehdr>
void reorder_file_header(std::endian order, Ehdr& header) {
  reorder(order, header.e_type, header.e_machine, header.e_version, header.e_entry, header.e_phoff,
          header.e_shoff, header.e_flags, header.e_ehsize, header.e_phentsize, header.e_phnum,
          header.e_shentsize, header.e_shnum, header.e_shstrndx);
}

template <typename Phdr>
void reorder_segment(std::endian order, Phdr& segment) {
  reorder(order, segment.p_type, segment.p_flags, segment.p_offset, segment.p_vaddr,
          segment.p_paddr, segment.p_filesz, segment.p_memsz, segment.p_align);
}

// An ELF file's header and program headers. They are widened, and put in our byte order.
struct ElfImage {
  uint64_t word_size = 8;
  std::endian byte_order = std::endian::little;
  Elf64_Ehdr header{};
  std::vector<Elf64_Phdr> segments;

  // Nothing unless it is ELF and all its program headers can be read.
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
std::vector<Note> parse_notes(std::string_view bytes, uint64_t alignment = 4,
                              std::endian order = std::endian::little);
void append_note(std::string& bytes, const Note& note, std::endian order = std::endian::little);

}  // namespace memimg
