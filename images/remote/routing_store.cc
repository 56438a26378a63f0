#include "images/remote/routing_store.h"

#include "images/remote/notes.h"
#include "images/util/path.h"

namespace memimg {

void RoutingStore::accept_parent(const std::string& url) const {
  const std::string place = remote_.locate(url);
  Notes::parents().write(place, place + "\n");
  const std::lock_guard lock(mutex_);
  accepted_.insert(place);
}

bool RoutingStore::may_follow(const std::string& url) const {
  const std::lock_guard lock(mutex_);
  if (!fetch_ && Notes::parents().read(url)) accepted_.insert(url);
  return fetch_ || accepted_.contains(url);
}

std::string RoutingStore::locate(const std::string& place) const {
  return is_url(place) ? remote_.locate(place) : DirectoryStore::locate(place);
}

Store::Status RoutingStore::status(const std::string& place) const {
  return is_url(place) ? remote_.status(place) : DirectoryStore::status(place);
}

std::vector<std::string> RoutingStore::list(const std::string& place) const {
  return is_url(place) ? remote_.list(place) : DirectoryStore::list(place);
}

std::shared_ptr<const Blob> RoutingStore::open(const std::string& place, const std::string& name,
                                               Reach reach) const {
  return is_url(place) ? remote_.open(place, name, reach)
                       : DirectoryStore::open(place, name, reach);
}

std::optional<Store::Parent> RoutingStore::parent(const std::string& place) const {
  if (is_url(place)) return remote_.parent(place);
  std::optional<Parent> named = DirectoryStore::parent(place);
  if (named && is_url(named->as_written) && may_follow(named->as_written))
    named->place = named->as_written;
  return named;
}

uint64_t RoutingStore::used_bytes(const std::string& place) const {
  return is_url(place) ? remote_.used_bytes(place) : DirectoryStore::used_bytes(place);
}

Store::Lock RoutingStore::lock(const std::string& place, Sharing sharing) const {
  return is_url(place) ? nullptr : DirectoryStore::lock(place, sharing);
}

void RoutingStore::sync(const std::string& place) {
  if (!is_url(place)) DirectoryStore::sync(place);
}

void RoutingStore::sync_folder(const std::string& folder) {
  if (!is_url(folder)) DirectoryStore::sync_folder(folder);
}

}  // namespace memimg
