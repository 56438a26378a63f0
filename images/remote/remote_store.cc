#include "images/remote/remote_store.h"

#include "images/remote/remote_blob.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// A file of keys that is absent or wrong is no fault of the checkpoint's.
std::shared_ptr<const age::Identities> read_identities(const std::vector<std::string>& paths) try {
  return std::make_shared<age::Identities>(age::Identities::read(paths));
} catch (const Error& error) {
  throw Unreachable(error);
}

}  // namespace

std::shared_ptr<Repository> RemoteStore::repository_at(const RemoteUrl& url) const {
  std::shared_ptr<Repository>& repository = repositories_[url.named("").text()];
  if (repository) return repository;
  HttpSettings settings = http_settings(options_);
  settings.is_cancelled = [theirs = settings.is_cancelled, is_closing = cache_->is_closing()] {
    return is_closing() || (theirs && theirs());
  };
  return repository = ask_server([&] { return Repository::open(url, settings); });
}

const RemoteStore::Found& RemoteStore::fetch_manifest(const PinnedUrl& pinned) const {
  if (const auto known = found_.find(pinned.text()); known != found_.end()) return known->second;
  const RemoteUrl url = pinned.url.or_latest();
  Found found{url, repository_at(url), std::nullopt, {}, url.name};
  if (!pinned.pin.empty()) {
    const auto named = ask_server(
        [&] { return find_pinned(*found.repository, url.name, pinned.pin, SearchScope::kAll); });
    if (!named) {
      fail(ErrorCode::kNotFound, "{} is gone: no checkpoint there lists that level any more",
           pinned.text());
    }
    found.ours = named->manifest;
    found.listed_by = named->name;
  } else if (std::optional<ManifestText> text =
                 ask_server([&] { return found.repository->manifest(url.name); })) {
    found.ours = CheckpointManifest::parse(*text, url.text());
    if (!found.ours) found.other = std::move(*text);
  } else {
    fail(ErrorCode::kNotFound, "there is no {}; {}", url.text(), describe(Remedy::kListRemote));
  }
  return found_[pinned.text()] = std::move(found);
}

RemoteStore::Found RemoteStore::look_up(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  return fetch_manifest(PinnedUrl::parse(place));
}

RemoteStore::Link& RemoteStore::link_at(const std::string& place) const {
  if (const auto known = links_.find(place); known != links_.end()) return known->second;
  const Found& found = fetch_manifest(PinnedUrl::parse(place));
  if (!found.ours) {
    fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint that memimg pushed; {}", place,
         describe(Remedy::kFlatten));
  }
  holdings_.try_emplace(&found);
  const std::vector<std::string> pins = found.ours->pins();
  Link* newest = nullptr;
  for (size_t i = 0; i < pins.size(); ++i) {
    const std::string located = PinnedUrl{found.url, pins[i]}.text();
    newest =
        &links_.try_emplace(located, Link{found.repository, found.ours->levels[i], located, newest})
             .first->second;
  }
  return *newest;
}

void RemoteStore::fetch_index(Link& link, bool is_wanted_now) const try {
  link.level = std::make_shared<RemoteLevel>(link.repository, link.blobs, identities_, link.place);
  // Its other images are next, and need not wait for the ancestors.
  if (is_wanted_now) cache_->expect(link.level, RangeSet(link.level->small_images()));
} catch (const Error& error) {
  // Damage in an ancestor is for whoever reads it to judge.
  if (!is_about_data(error)) throw Unreachable(error);
  link.failure = std::current_exception();
}

// A reader that may not write goes on without a hold.
void RemoteStore::try_to_hold(const Found& found, Holding& holding) {
  holding.was_asked_for = true;
  try {
    if (found.ours) holding.hold = found.repository->hold(found.ours->to_oci(), found.listed_by);
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kNotFound) throw;
    holding.failure = error.what();
  }
}

std::optional<std::string> RemoteStore::why_unheld() const {
  const std::lock_guard lock(mutex_);
  for (const auto& [found, holding] : holdings_) {
    if (!holding.failure.empty()) return holding.failure;
  }
  return std::nullopt;
}

// Whoever opens a level goes on to its ancestors, so all their indexes are asked for at once.
const ChunkCache::LevelPointer& RemoteStore::level_of(Link& link) const {
  if (!identities_) identities_ = read_identities(options_.identities);
  if (link.blobs.is_encrypted() && identities_->keys.empty()) {
    throw Unreachable({ErrorCode::kPermission, fmt::format("{} is encrypted; {}", link.place,
                                                           describe(Remedy::kGiveIdentity))});
  }
  std::vector<std::function<void()>> requests;
  for (auto& one : holdings_) {
    if (!one.second.was_asked_for)
      requests.emplace_back([&one] { try_to_hold(*one.first, one.second); });
  }
  for (Link* next = &link; next != nullptr && !next->level && !next->failure; next = next->parent)
    requests.emplace_back([this, next, &link] { fetch_index(*next, next == &link); });
  try {
    parallel_for(
        requests.size(), [&](size_t i) { requests[i](); }, kRequestsAtOnce);
  } catch (const Unreachable&) {
    // An ancestor that is out of reach is asked for again when it is opened.
    if (!link.level && !link.failure) throw;
  }
  if (link.failure) std::rethrow_exception(link.failure);
  return link.level;
}

std::vector<ChunkCache::LevelPointer> RemoteStore::lineage(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  std::vector<ChunkCache::LevelPointer> levels;
  for (Link* link = &link_at(place); link != nullptr; link = link->parent)
    levels.push_back(level_of(*link));
  std::ranges::reverse(levels);
  return levels;
}

std::string RemoteStore::locate(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  return link_at(place).place;
}

Store::Status RemoteStore::status(const std::string& place) const {
  return {0, checksum(bytes_of(locate(place))).low};
}

std::vector<std::string> RemoteStore::list(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  std::vector<std::string> names;
  for (const auto& [name, entry] : level_of(link_at(place))->files()) names.push_back(name);
  return names;
}

std::shared_ptr<const Blob> RemoteStore::open(const std::string& place, const std::string& name,
                                              Reach /*reach*/) const {
  const std::lock_guard lock(mutex_);
  const std::string* wanted = &name;
  for (Link* link = &link_at(place); link != nullptr; link = link->parent) {
    const ChunkCache::LevelPointer& level = level_of(*link);
    const auto entry = level->files().find(*wanted);
    if (entry == level->files().end()) break;
    if (!entry->second.file->has_in_parent()) return remote_blob(cache_, level, entry->second);
    wanted = &entry->second.file->in_parent();
  }
  return nullptr;
}

std::vector<FolderEntry> RemoteStore::entries(const std::string& place,
                                              const Wanted& wanted) const {
  std::vector<FolderEntry> found;
  for (const std::string& name : list(place)) {
    if (const auto blob = wanted(name) ? open(place, name, Reach::kInside) : nullptr)
      found.push_back({name, S_IFREG | 0600, 0, 0, blob->modified_ns(), "", blob});
  }
  return found;
}

std::optional<Store::Parent> RemoteStore::parent(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  const Link* const above = link_at(place).parent;
  if (above == nullptr) return std::nullopt;
  return Parent{above->place, above->place};
}

uint64_t RemoteStore::used_bytes(const std::string& place) const {
  const std::lock_guard lock(mutex_);
  return link_at(place).blobs.bytes();
}

}  // namespace memimg
