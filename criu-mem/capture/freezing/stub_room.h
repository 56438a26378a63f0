// Where in a target's code the stub can go.
#pragma once

#include "criu-mem/capture/kernel/procfs.h"

namespace memimg {

// Executable bytes that the target does not use, as many as the stub has.
struct StubRoom {
  Address start;
  std::string contents;  // To be put back.
};

// For a thread at `pc`: the tail of the vdso. If the stub's jump back has a limited reach and that
// will not do, the rest of the page in which the code of a program or library ends.
//
// A stub that an earlier, killed memimg left may still have a thread in it, so it is never chosen.
std::optional<StubRoom> find_stub_room(const File& memory, std::span<const Area> areas, Address pc);

}  // namespace memimg
