#pragma once

#include "images/store/directory_store.h"

namespace memimg {

// A private, locked directory that a draft is written in. Once made, it is removed with this
// object, unless it has a token, by which a later writer can take it up.
class DirectoryStore::Workspace {
 public:
  Workspace(DirectoryStore& store, std::string path) : store_(store), path_(std::move(path)) {}
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace();

  const std::string& path() const { return path_; }
  const File& directory() const { return directory_; }

  // Throws kBusy, naming `place`, if it is there already.
  void make(const std::string& place, const std::optional<std::string>& token);
  // False unless a dead writer left it with this token, and it is ours and private.
  bool take_up(const std::string& token);
  // Removes what dead writers of ours left at its path, and at others whose names begin with
  // `prefix` unless they have a token.
  void clear_debris(const std::string& prefix);
  void forget_token();

  // Whether what is at its path in the end stays or goes.
  void keep() { is_kept_ = true; }
  void abandon() { is_kept_ = false; }
  void unlock() { directory_ = {}; }

 private:
  DirectoryStore& store_;
  std::string path_;
  File directory_;
  bool is_kept_ = true;
};

}  // namespace memimg
