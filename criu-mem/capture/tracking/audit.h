// The check on trackers. Between checkpoints, a share of the pages that a tracker vouches for is
// hashed again. One that differs, and that the tracker then still calls unchanged, was missed.
#pragma once

#include "images/runs/run_map.h"

namespace memimg {

// Every page has its turn once in this many, so a miss is put right by the 16th checkpoint after
// it.
inline constexpr uint64_t kAuditTurns = 15;

// The part of `pages` whose turn it is. It depends on addresses alone, so no page can slip between
// turns as others come and go.
RangeSet share_to_audit(const RangeSet& pages, uint64_t turn);

// Those of `pages` at which `memory` is not what `stored` has, or zeros where that has nothing. The
// process may be running; what cannot be read is passed over.
RangeSet find_differing(const Backing& memory, const RangeSet& pages, const RunMap& stored,
                        const PageHasher& hasher, const Progress& progress);

}  // namespace memimg
