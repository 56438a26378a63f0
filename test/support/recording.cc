#include "test/support/recording.h"

namespace memimg::test {

Recording::Recording(uint64_t arena_pages) : arena(puppet.map_filled(arena_pages * kPage, 2)) {}

void Recording::change(int times) {
  for (int i = 0; i < times; ++i)
    puppet.fill(pages(arena, random() % (arena.size() / kPage - 2), 1 + random() % 3),
                random() % 12);
}

StoreResult Recording::take(const std::string& name, const std::string& parent,
                            DumpOptions options) {
  change();
  if (!parent.empty()) options.store.parent = path(parent);
  options.store.sync = false;
  remember(name);
  return dump(puppet.pid(), path(name), options);
}

void Recording::take_chain(int depth, const DumpOptions& options) {
  for (int level = 1; level <= depth; ++level)
    take(std::to_string(level), level == 1 ? "" : std::to_string(level - 1), options);
}

void Recording::check_exact(const std::string& name, const std::string& directory) const {
  CAPTURE(directory);
  REQUIRE(compare(read_memory(Snapshot::open(directory), arena), expected.at(name)) == "same");
}

bool Recording::check_exact_or_refused(const std::string& name) const {
  CAPTURE(name);
  std::optional<Snapshot> snapshot;
  try {
    snapshot = Snapshot::open(path(name));
  } catch (const Error&) {
    return false;
  }
  bool whole = true;
  for (uint64_t page = 0; page < arena.size() / kPage; ++page) {
    try {
      const std::string bytes = read_memory(*snapshot, pages(arena, page));
      if (bytes != std::string_view(expected.at(name)).substr(page * kPage, kPage))
        FAIL("page " << page << " is wrong");
    } catch (const Error&) {
      whole = false;
    }
  }
  return whole;
}

DumpOptions storing(Compression compression, bool share_pages) {
  DumpOptions options;
  options.store.compression = compression;
  options.store.share_pages = share_pages;
  return options;
}

}  // namespace memimg::test
