#include "criu-mem/operations/on_store.h"

#include "images/store/directory_store.h"

namespace memimg {

std::shared_ptr<Store> local_store() { return std::make_shared<DirectoryStore>(); }

StoreResult dump(int pid, const std::string& directory, const DumpOptions& options) {
  return dump(local_store(), pid, directory, options);
}

StoreResult import_snapshot(const Snapshot& source, const std::string& directory,
                            const StoreOptions& options) {
  return import_snapshot(local_store(), source, directory, options);
}

WatchEnd watch(int pid, const std::string& store, const WatchOptions& options) {
  return watch(local_store(), pid, store, options);
}

DedupResult dedup(const std::string& directory) { return dedup(local_store(), directory); }

PruneResult prune(const std::string& directory, const PruneOptions& options) {
  return prune(local_store(), directory, options);
}

}  // namespace memimg
