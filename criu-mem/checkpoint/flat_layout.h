#pragma once

#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Throws, with the reason, unless CRIU took the snapshot and it has every page. `source` is what to
// call it.
void require_restorable(const SnapshotData& data, const std::string& source);

// A snapshot as the directory that stock CRIU reads: plain pages, no parent, and nothing of
// memimg's own, so no hashes or attachments. No page is read yet; the layout points into `data`.
DirectoryLayout lay_out_flat_directory(const SnapshotData& data);

// The same without the `deferred` pages, which a lazy-pages daemon is to give. CRIU restores from
// it only with such a daemon. Some of its files are in a folder.
DirectoryLayout lay_out_lazy_directory(const SnapshotData& data, const PagesByProcess& deferred);

}  // namespace memimg
