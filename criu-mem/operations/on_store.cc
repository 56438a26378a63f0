#include "criu-mem/operations/on_store.h"

#include "criu-mem/operations/pushed.h"

namespace memimg {
namespace {

void refuse_url(const std::string& place) {
  if (!is_url(place)) return;
  fail(ErrorCode::kUnsupported, "{} changes only by a push; work in a directory, and push that",
       PinnedUrl::parse(place).text());
}

}  // namespace

const std::shared_ptr<Store>& local_store() {
  // Never destroyed: an operation may run in a static's destructor.
  static const auto* const kStore = new std::shared_ptr<Store>(std::make_shared<DirectoryStore>());
  return *kStore;
}

std::shared_ptr<RoutingStore> store_with(const RemoteOptions& options) {
  return std::make_shared<RoutingStore>(options);
}

std::shared_ptr<Store> store_to_write(const std::string& place, const RemoteOptions& options) {
  refuse_url(place);
  return store_with(options);
}

std::shared_ptr<Store> store_for_child(const std::string& place, const StoreOptions& options) {
  refuse_url(place);
  const std::shared_ptr<RoutingStore> store = store_with(options.remote);
  if (is_url(options.parent)) store->accept_parent(options.parent);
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
  return dump(store_for_child(directory, options.store), pid, directory, options);
}

StoreResult import_snapshot(const Snapshot& source, const std::string& directory,
                            const StoreOptions& options) {
  return import_snapshot(store_for_child(directory, options), source, directory, options);
}

WatchEnd watch(int pid, const std::string& store, const WatchOptions& options) {
  return watch(store_for_child(store, options.dump.store), pid, store, options);
}

DedupResult dedup(const std::string& directory) {
  return dedup(store_to_write(directory, {}), directory);
}

PruneResult prune(const std::string& directory, const PruneOptions& options) {
  if (is_url(directory)) return prune_pushed(directory, options);
  return prune(store_with(options.remote), directory, options);
}

}  // namespace memimg
