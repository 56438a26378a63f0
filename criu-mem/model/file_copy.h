// Making files of what a snapshot holds of them, for programs that need a file.
#pragma once

#include "criu-mem/model/records.h"
#include "images/runs/layout.h"

namespace memimg {

// Whether a file that has no path on this machine can be written out: it was supplied, or it is an
// ELF file that the snapshot holds.
bool can_copy(const FileRecord& file);

// The bytes of a file that is on disk or can be copied. If the snapshot holds only the parts that
// were mapped, it has no section headers.
FileLayout lay_out_file(const FileRecord& file);

// Makes an ELF file say that it has no sections.
void drop_section_headers(const File& elf, uint64_t word_size);

}  // namespace memimg
