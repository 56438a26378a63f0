#pragma once

#include "images/format/chain.h"
#include "images/remote/level_index.h"

namespace memimg {

// What PushedLevel::tag is for a level.
struct LevelTags {
  std::string now;
  std::string when_whole;  // Before any dedup.
};
LevelTags tags_of(const Level& level, const age::Recipients& recipients);

// A level of a chain that is about to be pushed: its files, checked and laid out.
struct OutgoingLevel {
  pb::LevelIndex index;  // Its parts are blank until they are sent.
  RunMap body;
  std::vector<std::shared_ptr<const Blob>> blobs;  // What the body points into.

  // Throws kCorrupt for a damaged level: the copy that is pushed may soon be the only one.
  static OutgoingLevel of(Chain& chain, size_t level, std::string tag);

  uint64_t body_size() const { return FileLayout{body, nullptr}.size(); }
};

}  // namespace memimg
