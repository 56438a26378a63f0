// The operations that change a store, with that store passed in. The public functions of the same
// names call these with the store that the place is in.
#pragma once

#include <memimg/checkpoint.h>

#include "images/format/chain.h"
#include "images/remote/routing_store.h"

namespace memimg {

// The store that has the places which a user names by a path.
const std::shared_ptr<Store>& local_store();
// The same, and the places at URLs too.
std::shared_ptr<RoutingStore> store_with(const RemoteOptions& options);
// That store, for changing `place`. Throws if that is a URL.
std::shared_ptr<Store> store_to_write(const std::string& place, const RemoteOptions& options);
// That store, for a new checkpoint at `place`. It then follows the parent's URL, if that is one.
std::shared_ptr<Store> store_for_child(const std::string& place, const StoreOptions& options);
// The canonical path of a file that is to be written. Throws if it would replace an image.
std::string output_path(const std::string& path);

StoreResult dump(const std::shared_ptr<Store>& store, int pid, const std::string& place,
                 const DumpOptions& options);
StoreResult import_snapshot(const std::shared_ptr<Store>& store, const Snapshot& source,
                            const std::string& place, const StoreOptions& options);
WatchEnd watch(const std::shared_ptr<Store>& store, int pid, const std::string& folder,
               const WatchOptions& options);
DedupResult dedup(const std::shared_ptr<Store>& store, const std::string& place);

// What becomes of the oldest level that is kept.
enum class Folding {
  kFlat,  // It gets all of its pages.
  // It keeps the chain's first level inside it,  and stores only the difference,
  // until that has grown large. This spares a frequent pruner from copying all of memory each time.
  kOntoBase,
};

// How prune() goes about it. The defaults are those of the public function.
struct PruneMethod {
  Folding folding = Folding::kFlat;
  Chain::Access access = Chain::Access::kModify;
  Durability durability = Durability::kSync;
  std::string only_inside{};  // If set, levels outside this folder are left as they are.
};

PruneResult prune(const std::shared_ptr<Store>& store, const std::string& place,
                  const PruneOptions& options, const PruneMethod& method = {});

}  // namespace memimg
