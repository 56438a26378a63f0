// Finding a module's separate debug file, which is most of a report's time if left to libdw.
#pragma once

#include <elfutils/libdwfl.h>

namespace memimg {

// For Dwfl_Callbacks::find_debuginfo. It looks where dwfl_standard_find_debuginfo does.
int find_debug_file(Dwfl_Module* module, void** data, const char* name, Dwarf_Addr base,
                    const char* file_name, const char* link, GElf_Word link_checksum,
                    char** found_name);

}  // namespace memimg
