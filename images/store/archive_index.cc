#include "images/store/archive_index.h"

#include <mutex>

#include "images/util/path.h"

namespace memimg {
namespace {

// Where a member's bytes are.
struct Stretch {
  std::shared_ptr<const Backing> holder;
  uint64_t offset = 0;
};

// A member of an archive. Its bytes are looked for when they are first needed.
class MemberBlob final : public Blob {
 public:
  MemberBlob(std::string name, const ArchiveReader::Member& member, std::function<Stretch()> find)
      : Blob(std::move(name), member.size, member.modified_ns.value_or(now_ns())),
        find_(std::move(find)) {}

  void read(std::span<const Transfer> transfers) const override {
    const Stretch stretch = find();
    std::vector<Transfer> moved;
    moved.reserve(transfers.size());
    for (const auto& [offset, out] : transfers) {
      if (offset > size() || out.size() > size() - offset)
        fail_corrupt(name(), "it is truncated before byte {}", offset + out.size());
      moved.push_back({stretch.offset + offset, out});
    }
    stretch.holder->read(moved);
  }

 private:
  Stretch find() const {
    const std::lock_guard lock(mutex_);
    if (!found_.holder) found_ = find_();
    return found_;
  }

  std::function<Stretch()> find_;
  mutable std::mutex mutex_;
  mutable Stretch found_;
};

// One nameless file that members are copied to, one after another. It is made for the first.
class Scratch {
 public:
  explicit Scratch(std::string directory) : directory_(std::move(directory)) {}

  Stretch copy_member(ArchiveReader& reader, const ArchiveReader::Member& member) {
    if (!file_.is_open()) {
      file_ = File::temporary(directory_);
      holder_ = blob_of(File::duplicate(file_.descriptor(), file_.path()));
    }
    const uint64_t offset = round_up(file_.size(), 4 * kKiB);
    // Pages are seldom zeros, so the room that they need is known.
    const uint64_t size = reader.copy_to(file_, offset,
                                         name_of(member.path).starts_with("pages-")
                                             ? ArchiveReader::Zeros::kWritten
                                             : ArchiveReader::Zeros::kLeftAsHoles);
    reader.check_whole();
    if (size != member.size)
      fail_corrupt(reader.name(), "{} is not as long as it says", member.path);
    return {holder_, offset};
  }

 private:
  std::string directory_;
  File file_;
  std::shared_ptr<const Blob> holder_;
};

// The members that are unpacked at their first use. Taken in their order, they cost one more pass.
class LateMembers {
 public:
  LateMembers(std::shared_ptr<const Blob> archive, const std::string& scratch_directory)
      : archive_(std::move(archive)), scratch_(scratch_directory) {}

  Stretch unpack(size_t number) {
    const std::lock_guard lock(mutex_);
    // It is kept only after a success.
    std::unique_ptr<ArchiveReader> reader = std::move(reader_);
    if (!reader || number <= position_) {
      reader = std::make_unique<ArchiveReader>(archive_, Progress());
      position_ = 0;
    }
    for (; position_ < number && reader->member(); ++position_) reader->advance();
    const std::optional<ArchiveReader::Member>& member = reader->member();
    if (!member)
      fail(ErrorCode::kBusy, "{} changed while it was being read; try again", reader->name());
    Stretch stretch = scratch_.copy_member(*reader, *member);
    reader_ = std::move(reader);
    return stretch;
  }

 private:
  std::shared_ptr<const Blob> archive_;
  std::mutex mutex_;
  Scratch scratch_;
  std::unique_ptr<ArchiveReader> reader_;
  size_t position_ = 0;  // The number of its member.
};

}  // namespace

ArchiveIndex index_archive(ArchiveReader& reader, const ArchiveIndex::Needs& needs,
                           const std::string& scratch_directory) {
  using Type = ArchiveReader::Type;
  using Need = ArchiveIndex::Need;
  ArchiveIndex index;
  Scratch scratch(scratch_directory);
  const std::shared_ptr<const Blob>& archive = reader.blob();
  const auto late = std::make_shared<LateMembers>(archive, scratch_directory);
  for (size_t number = 0; const auto& member = reader.member(); reader.advance(), ++number) {
    const std::string name = safe_name(member->path);
    const Need need = name.empty() ? Need::kNever : needs(name, *member);
    if (need == Need::kNever) continue;
    const auto holder = index.files.find(safe_name(member->link));
    std::shared_ptr<const Blob> file;
    const auto found_by = [&](std::function<Stretch()> find) {
      file = std::make_shared<MemberBlob>(join_path(reader.name(), name), *member, std::move(find));
    };
    if (member->type == Type::kHardLink && holder != index.files.end()) {
      file = holder->second;
    } else if (member->type == Type::kHardLink) {
      index.linked_to.insert(safe_name(member->link));
    } else if (member->type == Type::kFile) {
      if (member->offset) {
        found_by([where = Stretch{archive, *member->offset}] { return where; });
      } else if (archive && need != Need::kNow) {
        found_by([late, number] { return late->unpack(number); });
      } else {
        found_by([where = scratch.copy_member(reader, *member)] { return where; });
      }
    }
    index.headers.emplace_back(name, *member);
    index.files.erase(name);
    index.symbolic_links.erase(name);
    if (file) index.files[name] = std::move(file);
    if (member->type == Type::kSymbolicLink) index.symbolic_links[name] = member->link;
  }
  return index;
}

}  // namespace memimg
