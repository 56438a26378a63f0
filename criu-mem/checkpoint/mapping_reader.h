// A process's mappings, from its images in one level.
#pragma once

#include "criu-mem/checkpoint/file_table.h"

namespace memimg {

std::string address_space_image(int pid);
pb::AddressSpace read_address_space(const Level& level, int pid);

// Gives `process` its landmarks, mappings and program, and adds to its own pages, which it must
// have already, the memory that CRIU does not save.
void read_mappings(const Level& level, const pb::AddressSpace& space, FileTable& files,
                   ProcessRecord& process);

}  // namespace memimg
