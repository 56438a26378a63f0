// Checkpoints in a registry or a bucket. Their URLs are also sources and parents.
#pragma once

#include <memimg/export.h>
#include <memimg/snapshot.h>

namespace memimg {

struct PushOptions {
  // Who can decrypt it: age's X25519 recipients, or files of them. With none it is not encrypted.
  std::vector<std::string> recipients = {};
  RemoteOptions remote = {};
  std::string scratch_directory = {};  // As in OpenOptions.
  Progress progress = {};
};

struct PushResult {
  std::string url;
  std::string digest;  // Of its manifest.
  size_t levels = 0;
  size_t levels_sent = 0;
  uint64_t bytes_sent = 0;  // In blobs.
  std::chrono::nanoseconds total{};
  std::vector<std::string> warnings;
};

// Sends the levels of `source` that are not there yet, and then makes `url` stand for it, in place
// of any checkpoint or image. After a failure or a kill, the same call goes on where that ended. A
// source that is not a bare chain, such as a core or a container's archive, is imported first.
MEMIMG_EXPORT PushResult push(const std::string& source, const std::string& url,
                              const PushOptions& options = {});

struct PullOptions {
  RemoteOptions remote = {};
  bool sync = true;  // As in StoreOptions.
  Progress progress = {};
};

struct PullResult {
  std::string directory;
  size_t levels = 0;
  uint64_t bytes_fetched = 0;
  std::chrono::nanoseconds total{};
  std::vector<std::string> warnings;
};

// Makes `directory` that checkpoint, with its ancestors inside it. It appears whole or not at all,
// and after a failure or a kill the same call goes on where that ended.
MEMIMG_EXPORT PullResult pull(const std::string& url, const std::string& directory,
                              const PullOptions& options = {});

// What can be seen of a pushed checkpoint without its key.
struct PushedCheckpoint {
  std::string url;
  std::string digest;
  std::chrono::system_clock::time_point time;
  size_t levels = 0;
  uint64_t size = 0;        // Of all its levels.
  uint64_t level_size = 0;  // Of the newest.
  bool encrypted = false;   // All its levels are.
};

struct PushedListing {
  std::vector<PushedCheckpoint> checkpoints;  // Oldest first.
  std::vector<std::string> warnings;
};

// Those of a repository or a prefix. With a name: that one and the series that a watch pushed to
// it; or, with no series, that one and the names of its ancestors.
MEMIMG_EXPORT PushedListing list_pushed(const std::string& url, const RemoteOptions& options = {});

}  // namespace memimg
