#pragma once

#include "criu-mem/elf/linux_notes.h"

namespace memimg {

// The one whose layouts are here.
inline constexpr Machine kFreeBsdMachine = Machine::kX86_64;

bool has_freebsd_notes(const std::vector<Note>& notes);

// Of an amd64 core. The general registers are put in Linux's order. Unlike Linux, FreeBSD lists
// every mapping in a note, so the process comes with them; they have no `file` yet.
CoreNotes read_freebsd_notes(const std::vector<Note>& notes);

}  // namespace memimg
