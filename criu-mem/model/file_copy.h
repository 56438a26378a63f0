// Making files of what a snapshot holds of them, for programs that need a file.
#pragma once

#include "criu-mem/model/records.h"

namespace memimg {

// Whether a file that has no path on this machine can be written out: it was supplied, or it is an
// ELF file that the snapshot holds.
bool can_copy(const FileRecord& file);

// If the snapshot holds only the parts that were mapped, the copy has no section headers.
void copy_file(const FileRecord& file, const File& out);

// Makes an ELF file say that it has no sections.
void drop_section_headers(const File& elf, uint64_t word_size);

}  // namespace memimg
