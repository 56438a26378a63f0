#pragma once

#include "criu-mem/elf/linux_notes.h"
#include "criu-mem/model/records.h"

namespace memimg {

// For a Linux core with no NT_FILE, as from qemu-user or a kernel before 3.7: where the program and
// its libraries were mapped, by what its memory says of them.
std::vector<FileNoteEntry> infer_file_list(const ProcessRecord& process, uint64_t page_size);

}  // namespace memimg
