// Locks on directories. Each ends with its descriptor, and is seen by this machine only if the
// filesystem is shared.
#pragma once

#include "images/util/file.h"

namespace memimg {

enum class LockKind { kShared, kExclusive };
enum class LockOutcome { kTaken, kBusy, kUnsupported };

// A shared lock may wait for an exclusive one to end. With kUnsupported, errno says why.
LockOutcome lock_directory(const File& directory, LockKind kind);

// An exclusive lock on a draft's directory, where there are locks. Not open if the directory is
// gone, or another writer has it.
File lock_draft(const std::string& path);

// Whether only our user can enter it. In a shared folder, debris could be another user's, or
// readable by them.
bool is_private(const File& directory);

}  // namespace memimg
