// The calls on another process's userfaultfd. None throws or allocates.
#pragma once

#include <linux/userfaultfd.h>

#include <memimg/address.h>

#include "images/util/bytes.h"

namespace memimg::userfault {

// These return how many bytes they put in place, or if none then -errno:
//   EAGAIN  The process is changing its mappings, and an event is on its way.
//   ENOENT  The range is not within one mapping that the descriptor covers.
//   EEXIST  The first page is there already.
//   ESRCH   The process has exited, or started another program.
int64_t copy(int descriptor, Address to, Bytes pages);
int64_t zero(int descriptor, Range range);

// Has the threads that wait there try again.
void wake(int descriptor, Range range);

// Has the kernel set up the mapping at `address` as it would for a first page, and changes no byte.
// Returns -errno as copy() does, or -EFAULT if all is well.
int64_t prepare_mapping(int descriptor, Address address);

// Whether the process has exited, or started another program.
bool is_gone(int descriptor);

}  // namespace memimg::userfault
