#include "images/format/page_writer.h"

#include "images/runs/codec.h"

namespace memimg {
namespace {

std::string spool_name(const std::string& page_set) { return "spool-" + page_set; }

// Adds an entry, merged with the last where one entry can say both.
void add_entry(Pagemap& map, PagemapEntry entry, const PageReference* reference = nullptr) {
  if (!map.entries.empty()) {
    PagemapEntry& last = map.entries.back();
    bool continues = last.range.end == entry.range.start && last.placement == entry.placement;
    if (continues && reference != nullptr) {
      const PageReference& before = map.references[last.where];
      continues = before.levels_up == reference->levels_up &&
                  before.page_set == reference->page_set &&
                  before.address + last.range.size() == reference->address;
    }
    if (continues) {
      last.range.end = entry.range.end;
      return;
    }
  }
  if (reference != nullptr) {
    entry.where = map.references.size();
    map.references.push_back(*reference);
  }
  map.entries.push_back(entry);
}

}  // namespace

// Copies one page set. Workers read, hash and compress batches side by side, take turns only to
// learn where a batch goes in the pages file, and then write side by side.
class PageWriter::SetCopier {
 public:
  SetCopier(PageWriter& writer, const PageSetSource& source, const RunMap& parent, WrittenSet& out)
      : writer_(writer),
        source_(source),
        parent_(parent),
        out_(out),
        page_(writer.hasher_.page_size()) {}

  // Returns whether `spool`, which may be null, has become the pages file.
  bool run(const Spool* spool, Meter& meter) {
    const RangeSet zeros = source_.runs.ranges(ExtentKind::kZero);
    const RangeSet stored = source_.runs.ranges(ExtentKind::kStored);
    const RangeSet wanted = (stored | (zeros - source_.zero_by_default)).rounded_out(page_);
    const RangeSet unchanged =
        wanted -
        ((wanted - source_.runs.identical_to(parent_)).rounded_out(page_) | source_.always_plain);
    const RangeSet to_read = wanted - unchanged;
    meter.add(unchanged.bytes());
    writer_.counts_.zero += (zeros - wanted).bytes() / page_;

    open_pages_file(to_read, spool);
    out_.hashes.grow(to_read.bytes() / page_ * sizeof(Hash));
    origin_ = writer_.index_.add_origin({0, source_.name, 0});
    for_each_batch(to_read, [&](const Batch& batch) {
      copy(batch);
      meter.add(batch.buffer.size());
    });
    add_unread_entries(unchanged);
    return adopted_;
  }

 private:
  // A batch's share of the pagemap and of the pages file, with offsets counted from 0.
  struct Part {
    Pagemap map;
    std::vector<Hash> hashes;
    uint64_t zero_pages = 0;
  };

  // If no page has to move up, the spool can become the pages file: sliding pages down within the
  // page cache costs a third of writing a new file.
  bool can_adopt(const Spool& spool, const RangeSet& to_read) const {
    bool has_pages = false;
    uint64_t highest_offset = 0;
    for (const Run& run : source_.runs.only(to_read)) {
      if (run.backing == &spool && run.offset < highest_offset) return false;
      has_pages |= run.backing == &spool;
      highest_offset += run.range.size();
    }
    return has_pages;
  }

  void open_pages_file(const RangeSet& to_read, const Spool* spool) {
    Draft& draft = writer_.staging_.draft();
    const std::string name = names::pages(out_.pagemap.pages_id);
    adopted_ = spool != nullptr && can_adopt(*spool, to_read);
    if (adopted_) {
      draft.rename(spool_name(source_.name), name);
      file_ = spool->file();
      return;
    }
    file_ = draft.create(name);
    const Options& options = writer_.options_;
    if (parent_.empty() && options.compression == Compression::kNone && !options.share_pages) {
      file_->reserve(to_read.bytes());
    }
  }

  void copy(const Batch& batch) {
    Turnstile::Ticket indexing(indexing_, batch.index);
    Turnstile::Ticket placing(placing_, batch.index);
    source_.runs.read_padded(batch);
    const std::vector<Hash> hashes = hashes_of(batch);
    const std::vector<Hash> inherited = parent_.recall_hashes(writer_.hasher_, batch.ranges);

    Part part;
    const auto sort = [&] { part = sort_pages(batch, hashes, inherited); };
    writer_.options_.share_pages ? indexing.pass(sort) : sort();

    std::optional<BorrowedBuffer> packed;
    std::vector<Bytes> pieces = stored_pieces(batch, part.map);
    if (writer_.options_.compression != Compression::kNone) {
      packed.emplace(batch.buffer.size());
      compress(pieces, packed->bytes(), part.map);
      pieces = {packed->bytes().first(part.map.file_bytes())};
    } else {
      const uint64_t size = part.hashes.size() * page_;
      if (size > 0) part.map.blocks.push_back({0, size, 0, size});
      if (pieces.size() > 1) pieces = {gather(pieces, batch.buffer)};
    }

    uint64_t file_offset = 0;
    placing.pass([&] {
      file_offset = out_.pagemap.file_bytes();
      append(part);
    });
    if (!pieces.empty() && !pieces[0].empty()) file_->write(file_offset, pieces[0]);
  }

  std::vector<Hash> hashes_of(const Batch& batch) const {
    std::vector<Hash> hashes;
    if (adopted_) hashes = source_.runs.recall_hashes(writer_.hasher_, batch.ranges);
    if (adopted_ && std::ranges::all_of(hashes, &Hash::known)) return hashes;
    hashes.resize(batch.buffer.size() / page_);
    writer_.hasher_.hash(batch.buffer, hashes);
    return hashes;
  }

  Part sort_pages(const Batch& batch, std::span<const Hash> hashes,
                  std::span<const Hash> inherited) {
    Part part;
    const std::vector<Address> addresses = batch.page_addresses(page_);
    for (size_t i = 0; i < addresses.size(); ++i) {
      const Range range = Range::of(addresses[i], page_);
      const bool plain = source_.always_plain.contains(range.start);
      std::optional<PageIndex::Place> twin;
      if (!plain && hashes[i] == writer_.hasher_.zero_page() &&
          source_.zero_by_default.contains(range.start)) {
        ++part.zero_pages;
      } else if (!plain && hashes[i] == inherited[i]) {
        add_entry(part.map, {range, Placement::kInParent});
      } else if (writer_.options_.share_pages &&
                 (twin = writer_.index_.find_or_add(hashes[i], {origin_, range.start}))) {
        const PageIndex::Origin& origin = writer_.index_.origin(twin->origin);
        const PageReference reference{origin.levels_up, origin.page_set, twin->address,
                                      origin.level_tag};
        add_entry(part.map, {range, Placement::kShared}, &reference);
      } else {
        add_entry(part.map, {range, Placement::kStored, part.hashes.size() * page_});
        part.hashes.push_back(hashes[i]);
      }
    }
    return part;
  }

  // The bytes of each stored entry.
  static std::vector<Bytes> stored_pieces(const Batch& batch, const Pagemap& map) {
    std::vector<Bytes> pieces;
    batch.for_each_range([&](Range range, Bytes bytes) {
      for (const PagemapEntry& entry : overlapping(map.entries, range)) {
        if (entry.placement != Placement::kStored) continue;
        pieces.push_back(bytes.subspan(entry.range.start - range.start, entry.range.size()));
      }
    });
    return pieces;
  }

  // Closing the gaps in cache costs less than a write for each piece.
  static Bytes gather(const std::vector<Bytes>& pieces, MutableBytes buffer) {
    size_t size = 0;
    for (const Bytes& piece : pieces) {
      if (piece.data() != &buffer[size]) std::memmove(&buffer[size], piece.data(), piece.size());
      size += piece.size();
    }
    return buffer.first(size);
  }

  void compress(const std::vector<Bytes>& pieces, MutableBytes out, Pagemap& map) const {
    auto piece = pieces.begin();
    for (const PagemapEntry& entry : map.entries) {
      if (entry.placement != Placement::kStored) continue;
      const Compression codec = source_.always_plain.within(entry.range).empty()
                                    ? writer_.options_.compression
                                    : Compression::kNone;
      for (Bytes rest = *piece++; !rest.empty();) {
        const Bytes plain = rest.first(std::min<uint64_t>(rest.size(), block_bytes(page_)));
        Block block{map.stored_bytes(), plain.size(), map.file_bytes(), 0, 0, codec};
        const MutableBytes room = out.subspan(block.file_offset, plain.size());
        block.file_size = compress_block(codec, plain, room);
        if (block.compressed()) block.checksum = block_checksum(room.first(block.file_size));
        map.blocks.push_back(block);
        rest = rest.subspan(plain.size());
      }
    }
  }

  void append(const Part& part) {
    Pagemap& map = out_.pagemap;
    PageCounts& counts = writer_.counts_;
    const uint64_t offset = map.stored_bytes();
    const uint64_t file_offset = map.file_bytes();
    std::ranges::copy(part.hashes, out_.hashes.as<Hash>().subspan(offset / page_).begin());
    counts.stored += part.hashes.size();
    counts.zero += part.zero_pages;
    for (Block block : part.map.blocks) {
      block.offset += offset;
      block.file_offset += file_offset;
      map.blocks.push_back(block);
    }
    for (PagemapEntry entry : part.map.entries) {
      if (entry.placement == Placement::kShared) {
        counts.shared += entry.range.size() / page_;
        add_entry(map, entry, &part.map.references[entry.where]);
        continue;
      }
      entry.where += offset;
      if (writer_.options_.compression == Compression::kNone ||
          entry.placement != Placement::kStored) {
        add_entry(map, entry);
      } else {
        map.entries.push_back(entry);  // Its blocks start with it.
      }
    }
  }

  void add_unread_entries(const RangeSet& unchanged) {
    Pagemap& map = out_.pagemap;
    std::vector<PagemapEntry> entries = std::exchange(map.entries, {});
    const auto read_count = std::ssize(entries);
    for (const Range& range : unchanged) entries.push_back({range, Placement::kInParent});
    for (const Run& run : source_.runs) {
      if (run.reason == MissingReason::kLazy) {
        entries.push_back({run.range, Placement::kLazy});
      } else if (run.kind == ExtentKind::kMissing) {
        map.omitted.add(run);
      }
    }
    const auto by_address = [](const PagemapEntry& entry) { return entry.range.start; };
    std::ranges::sort(entries.begin() + read_count, entries.end(), {}, by_address);
    std::ranges::inplace_merge(entries, entries.begin() + read_count, {}, by_address);
    for (const PagemapEntry& entry : entries) {
      if (entry.placement == Placement::kInParent) {
        writer_.counts_.in_parent += entry.range.size() / page_;
        add_entry(map, entry);
      } else {
        map.entries.push_back(entry);
      }
    }
  }

  PageWriter& writer_;
  const PageSetSource& source_;
  const RunMap& parent_;
  WrittenSet& out_;
  uint64_t page_;
  uint32_t origin_ = 0;
  std::shared_ptr<WritableBlob> file_;
  bool adopted_ = false;
  Turnstile indexing_;
  Turnstile placing_;
};

PageWriter::PageWriter(LevelWriter& staging, PageHasher hasher, Options options, Chain* chain,
                       size_t parent_level)
    : staging_(staging),
      hasher_(std::move(hasher)),
      options_(options),
      chain_(chain),
      parent_level_(parent_level) {
  if (options.compression == Compression::kGzip) {
    fail(ErrorCode::kInvalidArgument, "a checkpoint cannot use gzip; choose lz4 or zstd");
  }
  if (chain_ != nullptr && options.share_pages) index_ancestors();
}

void PageWriter::index_ancestors() {
  for (size_t up = 0; up < options_.share_depth && parent_level_ + up < chain_->depth(); ++up) {
    for (const std::string& name : chain_->level(parent_level_ + up).page_sets()) {
      const uint32_t origin = index_.add_origin(
          {static_cast<uint32_t>(up + 1), name, chain_->level(parent_level_ + up).tag()});
      const RunMap stored = chain_->open_page_set(parent_level_ + up, name).stored();
      for (const Run& run : stored) {
        Address address = run.range.start;
        for (const Hash& hash : stored.recall_hashes(hasher_, {&run.range, 1})) {
          index_.find_or_add(hash, {origin, address});
          address += hasher_.page_size();
        }
      }
    }
  }
}

void PageWriter::preload_parent() {
  if (chain_ == nullptr) return;
  for (const std::string& name : chain_->level(0).page_sets()) {
    const RunMap& runs = chain_->resolve(name);
    for_each_batch(runs.ranges(ExtentKind::kStored),
                   [&](const Batch& batch) { runs.recall_hashes(hasher_, batch.ranges); });
  }
}

std::shared_ptr<Spool> PageWriter::make_spool(const std::string& page_set) {
  return std::make_shared<Spool>(staging_.draft().create(spool_name(page_set)), hasher_,
                                 chain_ != nullptr ? chain_->resolve(page_set) : RunMap());
}

void PageWriter::copy(const std::vector<PageSetSource>& sets, const Progress& progress,
                      Spools spools) {
  uint64_t total = 0;
  for (const PageSetSource& set : sets) total += set.runs.ranges(ExtentKind::kStored).bytes();
  Meter meter(progress, total);
  for (const PageSetSource& set : sets) {
    RunMap older;
    if (chain_ != nullptr && parent_level_ > 0) older = chain_->resolve_at(parent_level_, set.name);
    const RunMap& parent =
        chain_ != nullptr && parent_level_ == 0 ? chain_->resolve(set.name) : older;
    WrittenSet& written = sets_.emplace_back();
    written.name = set.name;
    written.pagemap.pages_id = sets_.size();
    const auto spool = spools.find(set.name);
    if (SetCopier(*this, set, parent, written)
            .run(spool == spools.end() ? nullptr : spool->second.get(), meter))
      spools.erase(spool);
  }
  for (const auto& [page_set, spool] : spools) staging_.draft().remove(spool_name(page_set));
}

void PageWriter::finish(pb::Manifest& manifest) {
  const uint64_t page = hasher_.page_size();
  for (const WrittenSet& set : sets_) {
    const Pagemap& map = set.pagemap;
    staging_.draft().truncate(names::pages(map.pages_id), map.file_bytes());
    const uint64_t seed = pages_identity(manifest.id(), staging_.add(names::pagemap(set.name),
                                                                     serialize_pagemap(map, page)))
                              .low;
    const auto file = staging_.draft().create(names::hashes(map.pages_id));
    const auto hashes = set.hashes.as<const Hash>().first(map.stored_bytes() / page);
    constexpr size_t kPagesPerWrite = 64 * HashGroups::kPages;
    for (size_t first = 0; first < hashes.size(); first += kPagesPerWrite) {
      const auto some = hashes.subspan(first, std::min(kPagesPerWrite, hashes.size() - first));
      file->write(hash_file_size(first),
                  bytes_of(serialize_hash_groups(some, first / HashGroups::kPages, seed)));
    }
  }
  manifest.set_hash_key(hasher_.key());
  manifest.set_page_size(page);
  manifest.set_pages_stored(counts_.stored);
  manifest.set_pages_in_parent(counts_.in_parent);
  manifest.set_compression(static_cast<uint32_t>(options_.compression));
  manifest.set_shares_pages(options_.share_pages);
}

}  // namespace memimg
