#pragma once

#include "criu-mem/elf/linux_notes.h"

namespace memimg {

// Only amd64 has its general registers read, which are put in Linux's order. Unlike Linux, FreeBSD
// lists every mapping in a note, so the process comes with them; they have no `file` yet.
CoreNotes read_freebsd_notes(const Abi& abi, const std::vector<Note>& notes);

}  // namespace memimg
