// The notes of a Linux core, written and read.
#pragma once

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"
#include "proto/core.pb.h"

namespace memimg {

// A mapping of a file, as NT_FILE lists it.
struct FileNoteEntry {
  Range range;
  uint64_t offset = 0;
  std::string path;
};

// What the notes of a core say.
struct CoreNotes {
  Process process;  // With no mappings.
  std::vector<FileNoteEntry> files;
  // Only in memimg's, which have no segment for memory that it lacks. Other cores do not say
  // why they leave out a part of a mapped file.
  std::optional<pb::CoreExtras> extras;
};

std::string write_linux_notes(const Abi& abi, const Process& process,
                              const std::vector<FileNoteEntry>& files, uint64_t page_size,
                              pb::CoreExtras extras);
CoreNotes read_linux_notes(const Abi& abi, const std::vector<Note>& notes);

}  // namespace memimg
