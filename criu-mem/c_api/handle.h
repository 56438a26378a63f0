// A snapshot as C callers hold it.
#pragma once

#include <map>
#include <mutex>

#include "criu-mem/c_api/boundary.h"

// NOLINTNEXTLINE(readability-identifier-naming): the name is C's.
struct memimg_snapshot {
  explicit memimg_snapshot(memimg::Snapshot opened) : snapshot(std::move(opened)) {}

  memimg::Snapshot snapshot;
  // The lists that have been handed out, by pid.
  std::mutex mutex;
  std::map<int, std::vector<memimg_process>> processes;
  std::map<int, std::vector<memimg_thread>> threads;
  std::map<int, std::vector<memimg_mapping>> mappings;
  std::map<int, std::vector<memimg_extent>> extents;
};

namespace memimg::c_api {

inline const Snapshot& snapshot_of(const memimg_snapshot* handle) {
  return required(handle)->snapshot;
}

// Its name points into `mapping`.
inline memimg_mapping c_mapping(const Mapping& mapping) {
  constexpr uint32_t kKnownFlags = MEMIMG_READ | MEMIMG_WRITE | MEMIMG_EXECUTE | MEMIMG_SHARED;
  return {mapping.range.start.value(), mapping.range.end.value(), mapping.offset,
          mapping.flags & kKnownFlags, name(mapping.kind).data(), mapping.name.c_str()};
}

}  // namespace memimg::c_api
