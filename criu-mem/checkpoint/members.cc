#include "criu-mem/checkpoint/members.h"

#include "images/store/archive_reader.h"

namespace memimg {
namespace {

constexpr int kSlotBits = 38;
constexpr uint32_t kSlots = 1 << 24;
constexpr uint64_t kSlotBytes = uint64_t{1} << kSlotBits;

Address address_of_slot(uint32_t slot) { return Address(uint64_t{slot} << kSlotBits); }

// By the offset at which each piece begins: the name of its first file. A large file is a piece of
// its own. Small ones come about sixteen to a piece, cut where their names say.
std::map<uint64_t, std::string> cut_into_pieces(const FolderEntry& member) {
  constexpr uint64_t kLarge = 64 * kKiB;
  std::map<uint64_t, std::string> starts{{0, ""}};
  for (uint64_t at = kSlotBytes; at < member.contents->size(); at += kSlotBytes) starts[at] = "";
  if (!member.name.ends_with(".tar") || member.contents->size() < kLarge) return starts;
  try {
    bool follows_large = false;
    for (ArchiveReader reader(member.contents, {}); const auto& file = reader.member();
         reader.advance()) {
      if (!file->header_offset) break;
      const bool is_large = file->size >= kLarge;
      if (std::exchange(follows_large, is_large) || is_large ||
          checksum(bytes_of(file->path)).low % 16 == 0)
        starts[*file->header_offset] = file->path;
    }
  } catch (const Error& error) {
    // Any cuts give the same bytes back, so it need not be a sound tar.
    if (error.code() != ErrorCode::kCorrupt) throw;
  }
  return starts;
}

// A member's bytes, which are in a chain.
class StoredMember final : public Blob {
 public:
  StoredMember(const std::string& name, int64_t modified_ns, FileLayout layout)
      : Blob(name, layout.size(), modified_ns), layout_(std::move(layout)) {}

  void read(std::span<const Transfer> transfers) const override {
    for (const auto& [offset, out] : transfers) layout_.runs.read(Address(offset), out);
  }

 private:
  FileLayout layout_;
};

}  // namespace

PageSet lay_out_members(const std::vector<FolderEntry>& members, pb::Manifest& manifest) {
  std::map<uint32_t, Run> by_slot;
  for (const FolderEntry& member : members) {
    pb::Member& record = *manifest.add_members();
    record.set_name(member.name);
    record.set_mode(member.mode);
    record.set_uid(member.uid);
    record.set_gid(member.gid);
    record.set_modified_ns(member.modified_ns);
    if (!member.link.empty()) record.set_link(member.link);
    if (!member.contents) continue;
    const std::map<uint64_t, std::string> starts = cut_into_pieces(member);
    for (auto piece = starts.begin(); piece != starts.end(); ++piece) {
      if (by_slot.size() == kSlots / 2)
        fail(ErrorCode::kUnsupported, "{} holds too many files to be kept", member.name);
      const auto next = std::next(piece);
      const uint64_t size =
          (next == starts.end() ? member.contents->size() : next->first) - piece->first;
      uint32_t slot = checksum(bytes_of(member.name + '\0' + piece->second)).low % kSlots;
      while (by_slot.contains(slot)) slot = (slot + 1) % kSlots;
      by_slot[slot] =
          Run::stored(Range::of(address_of_slot(slot), size), *member.contents, piece->first);
      record.add_slots(slot);
      record.add_sizes(size);
    }
  }
  PageSet set{{kMembersSet, RangeSet(Range::everything())}, {}};
  for (const auto& [slot, run] : by_slot) set.runs.add(run);
  return set;
}

std::vector<FolderEntry> read_members(const std::shared_ptr<Chain>& chain) {
  const Level& level = chain->level(0);
  level.listed(names::pagemap(kMembersSet));
  const RunMap pages = chain->resolve(kMembersSet).over(RunMap(Run::zero(Range::everything())));
  const auto refuse = [&] { fail_corrupt(level.path(names::kManifest), "a member is not valid"); };
  std::vector<FolderEntry> members;
  for (const pb::Member& record : level.manifest().members()) {
    if (record.name().empty() || safe_name(record.name()) != record.name() ||
        record.slots_size() != record.sizes_size())
      refuse();
    FolderEntry& member =
        members.emplace_back(FolderEntry{record.name(), record.mode(), record.uid(), record.gid(),
                                         record.modified_ns(), record.link()});
    if (!S_ISREG(member.mode)) continue;
    FileLayout layout{{}, chain};
    for (int i = 0; i < record.slots_size(); ++i) {
      if (record.slots(i) >= kSlots || record.sizes(i) > kSlotBytes) refuse();
      layout.runs.add_from(pages, Range::of(address_of_slot(record.slots(i)), record.sizes(i)),
                           Address(layout.size()));
    }
    for (const Run& run : layout.runs) {
      if (run.kind != ExtentKind::kMissing) continue;
      fail(ErrorCode::kMissingMemory, "part of {} is missing: {}", level.path(member.name),
           describe(run.reason));
    }
    member.contents = std::make_shared<StoredMember>(level.path(member.name), member.modified_ns,
                                                     std::move(layout));
  }
  return members;
}

}  // namespace memimg
