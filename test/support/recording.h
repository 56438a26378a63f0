#pragma once

#include <memimg/checkpoint.h>

#include "test/support/puppet.h"

namespace memimg::test {

// A puppet, checkpoints of it, and what each of them should hold.
class Recording {
 public:
  explicit Recording(uint64_t arena_pages = 64);

  std::string path(const std::string& name) const { return scratch / ("chain/" + name); }
  void change(int times = 3);
  // Changes the arena, then dumps. An empty `parent` means none.
  StoreResult take(const std::string& name, const std::string& parent, DumpOptions options = {});
  // Levels "1" to `depth`.
  void take_chain(int depth, const DumpOptions& options = {});
  void remember(const std::string& name) { expected[name] = puppet.memory(arena); }

  void check_exact(const std::string& name) const { check_exact(name, path(name)); }
  void check_exact(const std::string& name, const std::string& directory) const;
  // Each page is right or is refused. Returns whether all were right.
  bool check_exact_or_refused(const std::string& name) const;

  Scratch scratch;
  Puppet puppet;
  Range arena;
  std::mt19937_64 random{1};
  std::map<std::string, std::string> expected;
};

DumpOptions storing(Compression compression, bool share_pages = false);

}  // namespace memimg::test
