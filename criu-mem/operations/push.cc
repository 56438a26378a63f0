// To and from a registry or a bucket.
#include "criu-mem/operations/push.h"

#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/files/bundle.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open.h"
#include "images/remote/puller.h"

namespace memimg {
namespace {

// Whether its levels are all there is to it.
bool is_bare_chain(const Source& source) {
  const auto* checkpoint = std::get_if<StoredCheckpoint>(&source);
  return checkpoint != nullptr &&
         !(checkpoint->bundle && is_container({checkpoint->store, *checkpoint->bundle}));
}

Pusher::Outcome push_source(Pusher& pusher, const std::string& name, const RemoteUrl& url,
                            const PushOptions& options) {
  if (is_url(name) && options.recipients.empty()) {
    // What is encrypted stays so.
    const RemoteStore store(options.remote);
    if (RemoteStore::Found found = store.look_up(name); found.ours) {
      // Some manifests do not date their older levels.
      if (found.ours->time_ns == 0 && !PinnedUrl::parse(name).pin.empty())
        found.ours->time_ns = Level(store, store.locate(name)).time_ns();
      return pusher.mirror(found, {url.name}, options.progress);
    }
  }
  OpenOptions open;
  open.scratch_directory = options.scratch_directory;
  open.progress = options.progress;
  open.remote = options.remote;
  const Source source = find_source(name, open);
  std::optional<ScratchDirectory> scratch;
  std::shared_ptr<Chain> chain;
  std::vector<std::string> warnings;
  if (is_bare_chain(source)) {
    const auto& [store, place, bundle] = std::get<StoredCheckpoint>(source);
    const bool is_local = !is_url(place) && is_unpacked(*store);
    chain = is_local ? open_to_push(place) : open_chain(store, place);
  } else {
    const std::string place = join_path(scratch.emplace(scratch_directory_of(open)).path(), "1");
    StoreOptions storing;
    storing.sync = false;
    storing.progress = options.progress;
    warnings = import_snapshot(open_source(source, open), place, storing).warnings;
    chain = open_chain(local_store(), place);
  }
  Pusher::Outcome outcome = pusher.push([&] { return chain; }, {url.name}, options.progress);
  outcome.warnings.insert(outcome.warnings.begin(), warnings.begin(), warnings.end());
  return outcome;
}

// A level of CRIU's has no other record of when it was taken.
void restore_times(const std::string& directory,
                   const std::vector<ChunkCache::LevelPointer>& levels) {
  std::optional<std::string> place = directory;
  for (auto level = levels.rbegin(); place && level != levels.rend(); ++level) {
    for (const auto& [name, entry] : (*level)->files()) {
      if (entry.file->has_modified_ns())
        File::open(join_path(*place, name)).set_modified_ns(entry.file->modified_ns());
    }
    place = local_store()->parent(*place).value_or(Store::Parent()).place;
  }
}

}  // namespace

Pusher make_pusher(const RemoteUrl& url, const std::vector<std::string>& recipients,
                   const RemoteOptions& options) {
  if (is_sha256(url.name))
    fail(ErrorCode::kInvalidArgument, "{} names a digest; push to a tag", url.text());
  return {Repository::open(url, http_settings(options)), age::Recipients::read(recipients),
          store_with(options)};
}

std::shared_ptr<Chain> open_to_push(const std::string& place) {
  // It opens without its parent. The pusher judges that, and checks all that it sends.
  return open_chain(local_store(), place, Chain::Access::kSalvage);
}

PushResult result_of(Pusher::Outcome outcome, const RemoteUrl& url,
                     std::chrono::steady_clock::time_point start) {
  return {url.text(),
          std::move(outcome.digest),
          outcome.levels,
          outcome.levels_sent,
          outcome.bytes_sent,
          std::chrono::steady_clock::now() - start,
          std::move(outcome.warnings)};
}

PushResult push(const std::string& source, const std::string& url, const PushOptions& options) {
  const auto start = std::chrono::steady_clock::now();
  const RemoteUrl to = RemoteUrl::parse(url).or_latest();
  Pusher pusher = make_pusher(to, options.recipients, options.remote);
  return result_of(push_source(pusher, source, to, options), to, start);
}

PullResult pull(const std::string& url, const std::string& directory, const PullOptions& options) {
  const auto start = std::chrono::steady_clock::now();
  PinnedUrl::parse(url);
  const std::shared_ptr<Store> local = store_to_write(directory, {});
  PullResult result{local->locate(directory), 1, 0, {}, {}};
  if (const auto store = store_with(options.remote); store->remote().look_up(url).ours) {
    const auto levels = store->remote().lineage(url);
    if (open_chain(store, url)->depth() != levels.size())
      fail_corrupt(url, "its manifest lists levels that are not one chain");
    result.levels = levels.size();
    result.bytes_fetched =
        pull_levels(levels, *local, result.directory,
                    options.sync ? Durability::kSync : Durability::kNoSync, options.progress);
    restore_times(result.directory, levels);
  } else {
    OpenOptions open;
    open.progress = options.progress;
    open.remote = options.remote;
    StoreOptions storing;
    storing.sync = options.sync;
    storing.progress = options.progress;
    StoreResult stored = import_snapshot(Snapshot::open(url, open), directory, storing);
    result.bytes_fetched = stored.bytes_written;
    result.warnings = std::move(stored.warnings);
  }
  result.total = std::chrono::steady_clock::now() - start;
  return result;
}

}  // namespace memimg
