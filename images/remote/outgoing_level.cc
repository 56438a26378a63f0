#include "images/remote/outgoing_level.h"

#include <set>

#include "images/util/text.h"

namespace memimg {
namespace {

// A part is held in memory until it has arrived, and takes 150 bytes of every later manifest.
uint64_t part_size_for(uint64_t body_size) {
  return std::clamp(round_up(body_size / 512, kMiB), 16 * kMiB, 256 * kMiB);
}

bool is_opened_with_chain(const std::string& name) {
  return name == names::kManifest || name == names::kDedupRecord || name == names::kInventory ||
         between(name, "pagemap-", ".img");
}

bool is_vouched_for(const Level& level, const std::string& name) {
  return level.ours() && name != names::kManifest && name != names::kDedupRecord &&
         (!level.has(name) || level.listed(name) != nullptr);
}

using NamedBlob = std::pair<std::string, std::shared_ptr<const Blob>>;

// Those of its files that are `wanted`. A user's own things in its directory are not among them.
std::vector<NamedBlob> files_of(const Level& level,
                                const std::function<bool(const std::string&)>& wanted) {
  std::vector<NamedBlob> files;
  for (const std::string& name : level.store().list(level.place())) {
    if ((!level.has(name) && !names::is_page_layer(name)) || !wanted(name)) continue;
    const auto reach = level.ours() ? Store::Reach::kAnywhere : Store::Reach::kInside;
    if (auto blob = level.store().open(level.place(), name, reach))
      files.emplace_back(name, std::move(blob));
  }
  return files;
}

// Returns the names of the files that it has read.
std::set<std::string> check_level(Chain& chain, size_t index) {
  const Level& level = chain.level(index);
  std::set<std::string> checked{names::kManifest, names::kDedupRecord};
  for (const std::string& name : level.image_names())
    level.open_checked(*checked.insert(name).first);
  for (const std::string& page_set : level.page_sets()) {
    const Chain::OpenPageSet set = chain.open_page_set(index, page_set);
    set.file.check_size();
    checked.insert({names::pages(set.file.pages_id()), names::hashes(set.file.pages_id())});
    if (!level.ours()) continue;
    const RunMap stored = set.stored();
    for_each_batch(stored.ranges(ExtentKind::kStored),
                   [&](const Batch& batch) { stored.read(batch); });
    set.file.check_hash_file();
  }
  return checked;
}

// The parent's image that is the very same file, as a hard link is.
std::optional<std::string> twin_in_parent(const Chain& chain, size_t index, const Blob& blob) {
  if (index + 1 == chain.depth() || blob.size() < kChunkBytes) return std::nullopt;
  const Level& parent = chain.level(index + 1);
  for (const pb::ImageChecksum& theirs : parent.manifest().images()) {
    if (theirs.size() != blob.size() || names::is_page_layer(theirs.name())) continue;
    const auto other = parent.store().open(parent.place(), theirs.name(), Store::Reach::kAnywhere);
    if (other && other->identity() == blob.identity() && !blob.is_far()) return theirs.name();
  }
  return std::nullopt;
}

}  // namespace

LevelTags tags_of(const Level& level, const age::Recipients& recipients) {
  constexpr size_t kTagLength = 16;
  std::string facts = fmt::format("memimg level for {}\n", recipients.keys.size());
  for (const std::string& key : recipients.keys) facts += key;
  const auto is_needed = [&](const std::string& name) { return !is_vouched_for(level, name); };
  std::string released;
  for (const auto& [name, blob] : files_of(level, is_needed)) {
    (level.ours() && name == names::kDedupRecord ? released : facts) +=
        name + '\0' + checksum(FileLayout::of(blob)).to_bytes();
  }
  const auto tag = [](const std::string& text) {
    return to_hex(sha256(bytes_of(text)).substr(0, kTagLength));
  };
  return {tag(facts + released), tag(facts)};
}

OutgoingLevel OutgoingLevel::of(Chain& chain, size_t level, std::string tag) {
  const std::set<std::string> checked = check_level(chain, level);
  std::vector<NamedBlob> files =
      files_of(chain.level(level), [&](const std::string& name) { return checked.contains(name); });
  // Pages go first, where none lies across two chunks.
  std::ranges::stable_sort(files, std::greater(), [](const NamedBlob& file) {
    return std::tuple(file.first.starts_with("pages-"), names::is_page_layer(file.first),
                      file.second->size());
  });

  OutgoingLevel out;
  out.index.set_tag(std::move(tag));
  Address end;
  for (const auto& [name, blob] : files) {
    pb::PushedFile& file = *out.index.add_files();
    file.set_name(name);
    file.set_size(blob->size());
    if (name == names::kInventory && !chain.level(level).ours())
      file.set_modified_ns(blob->modified_ns());
    if (is_opened_with_chain(name)) {
      file.set_contents(blob->read_string_at(0, blob->size()));
    } else if (const auto twin = twin_in_parent(chain, level, *blob)) {
      file.set_in_parent(*twin);
    } else {
      for (const Range& hole : blob->holes()) {
        file.add_holes(hole.start.value());
        file.add_holes(hole.end.value());
      }
      for (const Range& data : data_of(file)) {
        out.body.add(Run::stored(Range::of(end, data.size()), *blob, data.start.value()));
        end += data.size();
      }
      out.blobs.push_back(blob);
    }
  }
  out.index.set_part_size(part_size_for(end.value()));
  for (uint64_t i = PartShape::count(end.value(), out.index.part_size()); i > 0; --i)
    out.index.add_parts();
  return out;
}

}  // namespace memimg
