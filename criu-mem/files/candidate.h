// A file that may be the one which a process had mapped, and the one judge of whether it is.
#pragma once

#include "criu-mem/model/file_evidence.h"

namespace memimg {

// It has a path or a blob.
struct Candidate {
  std::string path = {};  // On this machine. There need be nothing there.
  std::shared_ptr<const Blob> blob = nullptr;
  bool is_in_place = false;  // It is where the process had it, so its times mean something.
  // There is no reason to expect the file there, so the right size is not enough.
  bool is_doubtful = false;

  const std::string& name() const { return blob ? blob->name() : path; }
};

struct Verdict {
  bool proven = false;
  std::string difference = {};                          // Empty if none can be seen.
  std::shared_ptr<const FileOnDisk> on_disk = nullptr;  // The file at the path, as it was judged.
};

// Whether the source has more than a size to know `wanted` by.
bool can_be_identified(const FileRecord& wanted);

// Throws if the candidate cannot be read, or if that would break one of `leases`, which may be
// null.
Verdict judge(const FileRecord& wanted, const Candidate& candidate, int64_t captured_ns,
              const std::shared_ptr<Leases>& leases);

}  // namespace memimg
