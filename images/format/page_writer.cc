#include "images/format/page_writer.h"

namespace memimg {
namespace {

std::string spool_name(const std::string& page_set) { return "spool-" + page_set; }

}  // namespace

PageWriter::PageWriter(LevelWriter& level, PageHasher hasher, PageOptions options, Chain* chain,
                       size_t parent_level)
    : level_(level),
      common_{level.draft(), std::move(hasher), options},
      chain_(chain),
      parent_level_(parent_level) {
  if (options.compression == Compression::kGzip) {
    fail(ErrorCode::kInvalidArgument, "a checkpoint cannot use gzip; choose lz4 or zstd");
  }
  if (chain_ != nullptr && options.share_pages) index_ancestors();
}

void PageWriter::index_ancestors() {
  for (size_t up = 0; up < common_.options.share_depth && parent_level_ + up < chain_->depth();
       ++up) {
    for (const std::string& name : chain_->level(parent_level_ + up).page_sets()) {
      const uint32_t origin = common_.index.add_origin(
          {static_cast<uint32_t>(up + 1), name, chain_->level(parent_level_ + up).tag()});
      const RunMap stored = chain_->open_page_set(parent_level_ + up, name).stored();
      for (const Run& run : stored) {
        Address address = run.range.start;
        for (const Hash& hash : stored.recall_hashes(common_.hasher, {&run.range, 1})) {
          common_.index.find_or_add(hash, {origin, address});
          address += common_.hasher.page_size();
        }
      }
    }
  }
}

void PageWriter::preload_parent() {
  if (chain_ != nullptr) chain_->preload_hashes();
}

const RunMap& PageWriter::in_parent(const std::string& page_set) {
  if (chain_ != nullptr && parent_level_ == 0) return chain_->resolve(page_set);
  return in_older_level_ =
             chain_ != nullptr ? chain_->resolve_at(parent_level_, page_set) : RunMap();
}

std::shared_ptr<Spool> PageWriter::make_spool(const std::string& page_set) {
  return std::make_shared<Spool>(common_.draft.create(spool_name(page_set)), common_.hasher,
                                 in_parent(page_set));
}

PageSetWriter PageWriter::begin_set(const PageSetRules& rules) {
  return {common_, rules, static_cast<uint32_t>(sets_.size() + 1), in_parent(rules.name)};
}

void PageWriter::copy(const std::vector<PageSet>& sets, const Progress& progress, Spools spools) {
  uint64_t total = 0;
  for (const PageSet& set : sets) total += set.runs.ranges(ExtentKind::kStored).bytes();
  Meter meter(progress, total);
  for (const PageSet& set : sets) {
    PageSetWriter writer = begin_set(set);
    const auto spool = spools.extract(set.name);
    spool ? writer.add_spooled(set.runs, *spool.mapped(), spool_name(set.name), meter)
          : writer.add(set.runs, meter);
    end_set(std::move(writer));
  }
  for (const auto& [page_set, spool] : spools) common_.draft.remove(spool_name(page_set));
}

void PageWriter::finish(pb::Manifest& manifest) {
  const uint64_t page = common_.hasher.page_size();
  for (PageSetWriter::Written& set : sets_) {
    Pagemap& map = set.pagemap;
    // Such a level's inventory is CRIU's own, and cannot warn it off.
    map.is_private =
        manifest.takes_criu_images() && manifest.least_inventory_version() > kInventoryPlain;
    common_.draft.truncate(names::pages(map.pages_id), map.file_bytes());
    const uint64_t seed =
        pages_identity(manifest.id(), level_.add(names::pagemap(set.name),
                                                 FileLayout::of(serialize_pagemap(map, page))))
            .low;
    const auto file = common_.draft.create(names::hashes(map.pages_id));
    const auto hashes = set.hashes.as<const Hash>().first(map.stored_bytes() / page);
    constexpr size_t kPagesPerWrite = 64 * HashGroups::kPages;
    for (size_t first = 0; first < hashes.size(); first += kPagesPerWrite) {
      const auto some = hashes.subspan(first, std::min(kPagesPerWrite, hashes.size() - first));
      file->write(hash_file_size(first),
                  bytes_of(serialize_hash_groups(some, first / HashGroups::kPages, seed)));
    }
  }
  manifest.set_hash_key(common_.hasher.key());
  manifest.set_page_size(page);
  manifest.set_pages_stored(common_.counts.stored);
  manifest.set_pages_in_parent(common_.counts.in_parent);
  manifest.set_compression(static_cast<uint32_t>(common_.options.compression));
  manifest.set_shares_pages(common_.options.share_pages);
}

}  // namespace memimg
