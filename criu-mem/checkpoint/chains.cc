#include "criu-mem/checkpoint/chains.h"

#include <elf.h>

#include "criu-mem/model/machine.h"
#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// CRIU records it nowhere. A dump has it in the auxiliary vector; a pre-dump only implies it.
uint64_t infer_page_size(const Level& level) {
  for (const std::string& name : level.image_names()) {
    if (!between(name, "mm-", ".img")) continue;
    const std::string auxv =
        raw_auxv(level.open(name, Magic::kAddressSpace).expect<pb::AddressSpace>());
    for (const uint64_t word_size : {8, 4}) {
      const uint64_t size = Abi{.word_size = word_size}.auxv_value(auxv, AT_PAGESZ).value_or(0);
      if (limits::is_page_size(size)) return size;
    }
  }
  for (const std::string& page_set : level.page_sets()) {
    for (uint64_t size = limits::kMinPageSize; size <= limits::kMaxPageSize; size *= 2) {
      try {
        const Pagemap map =
            parse_pagemap(level.open(names::pagemap(page_set), Magic::kPagemap), size);
        const std::shared_ptr<const Blob> pages = level.find_pages(map.pages_id);
        if (pages && pages->size() > 0 && map.file_bytes() == pages->size()) return size;
      } catch (const Error&) {
        // Not this size.
      }
    }
  }
  return limits::kMinPageSize;
}

[[noreturn]] void fail_with_hint(const Store& store, const std::string& directory) {
  std::string found;
  for (const std::string& name : store.list(directory)) {
    if (name.starts_with('.') || !Level::looks_like_one(store, join_path(directory, name)))
      continue;
    if (found != "latest" && found != "checkpoint" &&
        (name.size() >= found.size() || name == "latest"))
      found = name;
  }
  if (found.empty())
    fail(ErrorCode::kNotFound, "{} is not a checkpoint: it has no {}", directory,
         names::kInventory);
  fail(ErrorCode::kNotFound, "{0} is not a checkpoint, but holds some; try {0}/{1}", directory,
       found);
}

}  // namespace

std::shared_ptr<Chain> open_chain(const std::shared_ptr<Store>& store, const std::string& place,
                                  Chain::Access access) {
  store->status(place);
  if (!Level::looks_like_one(*store, place)) fail_with_hint(*store, place);
  return std::make_shared<Chain>(store, place, access, infer_page_size);
}

std::vector<ChainLevel> describe_levels(const Chain& chain) {
  std::vector<ChainLevel> levels;
  for (size_t i = 0; i < chain.depth(); ++i) {
    const Level& level = chain.level(i);
    ChainLevel& out = levels.emplace_back();
    out.directory = level.store().label(level.place());
    out.ours = level.ours();
    out.time = time_point_of(level.time_ns());
    if (level.manifest().has_frozen_ns()) out.frozen.emplace(level.manifest().frozen_ns());
    out.compression = static_cast<Compression>(std::min(level.manifest().compression(), 2U));
    out.pages_stored = level.manifest().pages_stored();
    out.disk_bytes = level.store().used_bytes(level.place());
    for (const std::string& page_set :
         level.ours() ? std::vector<std::string>() : level.page_sets()) {
      const Pagemap map =
          parse_pagemap(level.open(names::pagemap(page_set), Magic::kPagemap), chain.page_size());
      out.pages_stored += map.stored_bytes() / chain.page_size();
      if (map.file_bytes() < map.stored_bytes()) out.compression = Compression::kLz4;
    }
  }
  return levels;
}

std::string raw_auxv(const pb::AddressSpace& space) {
  std::string auxv;
  for (const uint64_t word : space.auxv()) append(auxv, word);
  return auxv;
}

}  // namespace memimg
