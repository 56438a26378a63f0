#pragma once

#include "criu-mem/model/records.h"

namespace memimg {

// The pages that the kernel may use for a process in a way that cannot wait for a userfaultfd, and
// before the process has touched them itself. Such a use fails, and we never hear of it.
RangeSet find_urgent_pages(const ProcessRecord& process, uint64_t page_size);

}  // namespace memimg
