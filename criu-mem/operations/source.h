// From what a user typed to where the source is.
#pragma once

#include <variant>

#include <memimg/snapshot.h>

#include "images/store/store.h"

namespace memimg {

struct RunningProcess {
  int pid;
};

struct StoredCheckpoint {
  std::shared_ptr<Store> store;
  std::string place;
  // If a container engine may have saved files beside the checkpoint: the place that has them.
  std::optional<std::string> bundle;
};

// Whether a store's places are directories, or URLs, as opposed to parts of an archive.
bool is_unpacked(const Store& store);

struct ElfCore {
  File file;
};

using Source = std::variant<RunningProcess, StoredCheckpoint, ElfCore>;

// `name` is as for Snapshot::open. A pipe is read to its end.
Source find_source(const std::string& name, const OpenOptions& options);

std::string scratch_directory_of(const OpenOptions& options);

}  // namespace memimg
