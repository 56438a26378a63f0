#pragma once

#include "criu-mem/elf/linux_notes.h"

namespace memimg {

// The process and its threads, without their registers. NetBSD lists no files.
CoreNotes read_netbsd_notes(const Abi& abi, const std::vector<Note>& notes);

}  // namespace memimg
