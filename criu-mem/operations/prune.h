#pragma once

#include <memimg/checkpoint.h>

#include "images/format/chain.h"
#include "images/format/staging.h"

namespace memimg {

// What becomes of the oldest level that is kept.
enum class Folding {
  kFlat,  // It gets all of its pages.
  // It keeps the chain's first level inside it, by hard links, and stores only the difference,
  // until that has grown large. This spares a frequent pruner from copying all of memory each time.
  kOntoBase,
};

struct PruneMethod {
  Folding folding = Folding::kFlat;
  Chain::Access access = Chain::Access::kModify;
  Durability durability = Durability::kSync;
  std::string only_inside{};  // If set, levels outside this directory are left as they are.
};

PruneResult prune_chain(const std::string& directory, const PruneOptions& options,
                        const PruneMethod& method);

}  // namespace memimg
