#pragma once

#include <set>

#include "images/remote/remote_store.h"
#include "images/store/directory_store.h"

namespace memimg {

// This machine's directories and, by their URLs, what was pushed. A chain may start in the one and
// go on in the other. It costs nothing until it meets a URL.
class RoutingStore final : public DirectoryStore {
 public:
  explicit RoutingStore(const RemoteOptions& options) : remote_(options), fetch_(options.fetch) {}

  const RemoteStore& remote() const { return remote_; }
  // Says that the user has given `url` as a parent. Other URLs in a checkpoint are only data, and
  // are not followed unless RemoteOptions::fetch says so.
  void accept_parent(const std::string& url) const;
  bool may_follow(const std::string& url) const;

  std::string locate(const std::string& place) const override;
  Status status(const std::string& place) const override;
  std::vector<std::string> list(const std::string& place) const override;
  std::shared_ptr<const Blob> open(const std::string& place, const std::string& name,
                                   Reach reach) const override;
  std::optional<Parent> parent(const std::string& place) const override;
  uint64_t used_bytes(const std::string& place) const override;
  Lock lock(const std::string& place, Sharing sharing) const override;
  void await_threads() const override { remote_.await_threads(); }

  void sync(const std::string& place) override;
  void sync_folder(const std::string& folder) override;

 private:
  RemoteStore remote_;
  bool fetch_;
  mutable std::mutex mutex_;
  mutable std::set<std::string> accepted_;  // For when notes cannot be kept.
};

}  // namespace memimg
