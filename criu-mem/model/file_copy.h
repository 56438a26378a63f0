// Making files of what a snapshot holds of them, for programs that need a file.
#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Whether the snapshot holds enough of a file for copy_elf_file.
bool holds_elf_file(const SnapshotData& data, size_t file);

// Writes out the contents that a snapshot holds of an ELF file. If those are only the parts that
// were mapped, the copy has no section headers.
void copy_elf_file(const SnapshotData& data, size_t file, const File& out);

}  // namespace memimg
