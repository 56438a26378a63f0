#include "images/format/page_set_writer.h"

#include "images/format/level.h"
#include "images/runs/backings.h"
#include "images/runs/codec.h"

namespace memimg {
namespace {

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

// The bytes of each stored entry.
std::vector<Bytes> stored_pieces(const Batch& batch, const Pagemap& map) {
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
Bytes gather(const std::vector<Bytes>& pieces, MutableBytes buffer) {
  size_t size = 0;
  for (const Bytes& piece : pieces) {
    if (piece.data() != &buffer[size]) std::memmove(&buffer[size], piece.data(), piece.size());
    size += piece.size();
  }
  return buffer.first(size);
}

// If no page has to move up, a spool can become the pages file: sliding pages down within the page
// cache costs a third of writing a new file.
bool can_slide_into_place(const Spool& spool, const RunMap& to_store) {
  bool has_pages = false;
  uint64_t highest_offset = 0;
  for (const Run& run : to_store) {
    if (run.backing == &spool && run.offset < highest_offset) return false;
    has_pages |= run.backing == &spool;
    highest_offset += run.range.size();
  }
  return has_pages;
}

}  // namespace

PageSetWriter::PageSetWriter(Common& common, PageSetRules rules, uint32_t pages_id,
                             const RunMap& parent)
    : common_(common),
      rules_(std::move(rules)),
      parent_(parent),
      page_(common.hasher.page_size()),
      origin_(common.index.add_origin({0, rules_.name, 0})) {
  out_.name = rules_.name;
  out_.pagemap.pages_id = pages_id;
}

void PageSetWriter::add(const RunMap& runs, Meter& meter) {
  copy(runs, note_unread(runs, meter), meter);
}

void PageSetWriter::add(Address start, Bytes pages) {
  if ((start.value() | pages.size()) % page_ != 0 || pages.size() > Range::everything().end - start)
    fail(ErrorCode::kInvalidArgument, "the {} bytes at {} are not whole pages", pages.size(),
         start);
  const BytesBacking backing(pages);
  Meter unwatched({}, 0);
  add(RunMap(Run::stored(Range::of(start, pages.size()), backing, 0)), unwatched);
}

void PageSetWriter::add_spooled(const RunMap& runs, const Spool& spool,
                                const std::string& spool_name, Meter& meter) {
  const RangeSet to_read = note_unread(runs, meter);
  is_spool_ = can_slide_into_place(spool, runs.only(to_read));
  if (is_spool_) {
    common_.draft.rename(spool_name, names::pages(out_.pagemap.pages_id));
    file_ = spool.file();
  } else {
    common_.draft.remove(spool_name);
  }
  copy(runs, to_read, meter);
}

// Records what is missing, zeros or the parent's very pages. Returns the rest.
RangeSet PageSetWriter::note_unread(const RunMap& runs, Meter& meter) {
  if (runs.empty()) return {};
  if (runs.begin()->range.start < end_)
    fail(ErrorCode::kInvalidArgument, "the pages at {} came out of order",
         runs.begin()->range.start);
  const Address end = std::prev(runs.end())->range.end;
  end_ = std::max(end, Address(round_up(end.value(), page_)));

  const RangeSet wanted = rules_.pages_to_list(runs, page_);
  const RangeSet unchanged =
      wanted - (wanted - runs.identical_to(parent_)).rounded_out(page_) - rules_.always_plain;
  meter.add(unchanged.bytes());
  common_.counts.zero += (runs.ranges(ExtentKind::kZero) - wanted).bytes() / page_;
  for (const Range& range : unchanged) unread_.entries.push_back({range, Placement::kInParent});
  add_missing(runs, unread_);
  return wanted - unchanged;
}

void PageSetWriter::copy(const RunMap& runs, const RangeSet& to_read, Meter& meter) {
  if (!file_) {
    file_ = common_.draft.create(names::pages(out_.pagemap.pages_id));
    const PageOptions& options = common_.options;
    if (parent_.empty() && options.compression == Compression::kNone && !options.share_pages)
      file_->reserve_to_stream(to_read.bytes());
  }
  if (to_read.empty()) return;
  const size_t needed = (out_.pagemap.stored_bytes() + to_read.bytes()) / page_ * sizeof(Hash);
  if (const size_t room = out_.hashes.bytes().size(); needed > room)
    out_.hashes.grow(std::max(needed, 2 * room));
  Turns turns;
  for_each_batch(to_read, [&](const Batch& batch) {
    copy_batch(runs, batch, turns);
    meter.add(batch.buffer.size());
  });
}

void PageSetWriter::copy_batch(const RunMap& runs, const Batch& batch, Turns& turns) {
  Turnstile::Ticket indexing(turns.indexing, batch.index);
  Turnstile::Ticket placing(turns.placing, batch.index);
  runs.read_padded(batch);
  const std::vector<Hash> hashes = hashes_of(runs, batch);
  const std::vector<Hash> inherited = parent_.recall_hashes(common_.hasher, batch.ranges);

  Part part;
  const auto sort = [&] { part = sort_pages(batch, hashes, inherited); };
  common_.options.share_pages ? indexing.pass(sort) : sort();

  std::optional<BorrowedBuffer> packed;
  std::vector<Bytes> pieces = stored_pieces(batch, part.map);
  if (common_.options.compression != Compression::kNone) {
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

std::vector<Hash> PageSetWriter::hashes_of(const RunMap& runs, const Batch& batch) const {
  std::vector<Hash> hashes;
  if (is_spool_) hashes = runs.recall_hashes(common_.hasher, batch.ranges);
  if (is_spool_ && std::ranges::all_of(hashes, &Hash::known)) return hashes;
  hashes.resize(batch.buffer.size() / page_);
  common_.hasher.hash(batch.buffer, hashes);
  return hashes;
}

PageSetWriter::Part PageSetWriter::sort_pages(const Batch& batch, std::span<const Hash> hashes,
                                              std::span<const Hash> inherited) {
  Part part;
  const std::vector<Address> addresses = batch.page_addresses(page_);
  for (size_t i = 0; i < addresses.size(); ++i) {
    const Range range = Range::of(addresses[i], page_);
    const bool plain = rules_.always_plain.contains(range.start);
    std::optional<PageIndex::Place> twin;
    if (!plain && hashes[i] == common_.hasher.zero_page() &&
        rules_.zero_by_default.contains(range.start)) {
      ++part.zero_pages;
    } else if (!plain && hashes[i] == inherited[i]) {
      add_entry(part.map, {range, Placement::kInParent});
    } else if (common_.options.share_pages &&
               (twin = common_.index.find_or_add(hashes[i], {origin_, range.start}))) {
      const PageIndex::Origin& origin = common_.index.origin(twin->origin);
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

void PageSetWriter::compress(const std::vector<Bytes>& pieces, MutableBytes out,
                             Pagemap& map) const {
  auto piece = pieces.begin();
  for (const PagemapEntry& entry : map.entries) {
    if (entry.placement != Placement::kStored) continue;
    const Compression codec = rules_.always_plain.within(entry.range).empty()
                                  ? common_.options.compression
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

void PageSetWriter::append(const Part& part) {
  Pagemap& map = out_.pagemap;
  PageCounts& counts = common_.counts;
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
    if (common_.options.compression == Compression::kNone ||
        entry.placement != Placement::kStored) {
      add_entry(map, entry);
    } else {
      map.entries.push_back(entry);  // Its blocks start with it.
    }
  }
}

PageSetWriter::Written PageSetWriter::finish() && {
  Pagemap& map = out_.pagemap;
  if (!file_) common_.draft.create(names::pages(map.pages_id));
  map.omitted = std::move(unread_.omitted);
  map.lazy = std::move(rules_.lazy);
  const auto by_address = [](const PagemapEntry& entry) { return entry.range.start; };
  std::ranges::sort(unread_.entries, {}, by_address);
  std::vector<PagemapEntry> entries = std::exchange(map.entries, {});
  const auto unread = entries.insert(entries.end(), unread_.entries.begin(), unread_.entries.end());
  std::ranges::inplace_merge(entries, unread, {}, by_address);
  for (const PagemapEntry& entry : entries) {
    if (entry.placement == Placement::kInParent) {
      common_.counts.in_parent += entry.range.size() / page_;
      add_entry(map, entry);
    } else {
      map.entries.push_back(entry);
    }
  }
  return std::move(out_);
}

}  // namespace memimg
