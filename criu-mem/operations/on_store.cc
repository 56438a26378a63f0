#include "criu-mem/operations/on_store.h"

#include <array>

#include "images/store/directory_store.h"

namespace memimg {
namespace {

// Null for a name that is not of its kind.
using OpenStore = std::shared_ptr<Store> (*)(const std::string& place);

// The stores that are told by name, for reading and for writing. The last takes every name.
constexpr auto kStores = std::to_array<OpenStore>({
    [](const std::string& /*place*/) { return local_store(); },
});

}  // namespace

const std::shared_ptr<Store>& local_store() {
  // Never destroyed: an operation may run in a static's destructor.
  static const auto* const kStore = new std::shared_ptr<Store>(std::make_shared<DirectoryStore>());
  return *kStore;
}

std::shared_ptr<Store> store_for(const std::string& place) {
  std::shared_ptr<Store> store;
  for (size_t i = 0; !store; ++i) store = kStores.at(i)(place);
  return store;
}

std::string output_path(const std::string& path) {
  std::string destination = canonical_path(path);
  if (destination.ends_with(".img") &&
      Level::looks_like_one(*local_store(), directory_of(destination)))
    fail(ErrorCode::kInvalidArgument, "{} names an image of a checkpoint; write elsewhere", path);
  return destination;
}

StoreResult dump(int pid, const std::string& directory, const DumpOptions& options) {
  return dump(store_for(directory), pid, directory, options);
}

StoreResult import_snapshot(const Snapshot& source, const std::string& directory,
                            const StoreOptions& options) {
  return import_snapshot(store_for(directory), source, directory, options);
}

WatchEnd watch(int pid, const std::string& store, const WatchOptions& options) {
  return watch(store_for(store), pid, store, options);
}

DedupResult dedup(const std::string& directory) { return dedup(store_for(directory), directory); }

PruneResult prune(const std::string& directory, const PruneOptions& options) {
  return prune(store_for(directory), directory, options);
}

}  // namespace memimg
