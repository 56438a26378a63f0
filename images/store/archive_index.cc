#include "images/store/archive_index.h"

#include <mutex>

#include "images/runs/backings.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Where a member's bytes are.
struct Stretch {
  std::shared_ptr<const Backing> holder;
  uint64_t offset = 0;
  std::shared_ptr<const File> own_file = nullptr;
};

using FindStretch = std::function<Stretch()>;

// A member of an archive. Its bytes are looked for when they are first needed.
class MemberBlob final : public Blob {
 public:
  MemberBlob(std::string name, const ArchiveReader::Member& member, FindStretch find,
             bool is_seekable = true)
      : Blob(std::move(name), member.size, member.modified_ns.value_or(now_ns())),
        find_(std::move(find)),
        is_seekable_(is_seekable) {}

  bool is_seekable() const override { return is_seekable_; }
  std::shared_ptr<const File> own_file() const override { return find().own_file; }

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

  FindStretch find_;
  bool is_seekable_;
  mutable std::mutex mutex_;
  mutable Stretch found_;
};

[[noreturn]] void fail_length(const ArchiveReader& reader, const ArchiveReader::Member& member) {
  fail_corrupt(reader.name(), "{} is not as long as it says", member.path);
}

// The last `size` bytes of the member that `reader` stands at.
std::string read_end(ArchiveReader& reader, const ArchiveReader::Member& member, uint64_t size) {
  std::string end(size, '\0');
  reader.read_at(member.size - size, writable_bytes_of(end));
  // Reading on has a zip's checksum compared.
  if (!reader.peek().empty()) fail_length(reader, member);
  reader.check_whole();
  return end;
}

// Where members are copied to. Small ones stay in memory, and most others share one nameless file.
class Scratch {
 public:
  explicit Scratch(std::string directory) : directory_(std::move(directory)) {}

  const std::string& directory() const { return directory_; }

  Stretch copy_member(ArchiveReader& reader, const ArchiveReader::Member& member) {
    if (member.size <= std::min(kMiB, memory_left_)) {
      memory_left_ -= member.size;
      return {std::make_shared<StringBacking>(read_end(reader, member, member.size))};
    }
    // It may be a core, which is read as a file.
    constexpr uint64_t kLarge = 64 * kMiB;
    if (member.size >= kLarge && !member.path.ends_with(".img")) {
      const auto file = std::make_shared<const File>(File::temporary(directory_));
      append(*file, reader, member);
      return {holder_of(*file), 0, file};
    }
    if (!file_.is_open()) {
      file_ = File::temporary(directory_);
      holder_ = holder_of(file_);
    }
    return {holder_, append(file_, reader, member)};
  }

 private:
  static std::shared_ptr<const Blob> holder_of(const File& file) {
    return blob_of(File::duplicate(file.descriptor(), file.path()));
  }

  // Returns where it begins.
  static uint64_t append(const File& file, ArchiveReader& reader,
                         const ArchiveReader::Member& member) {
    const uint64_t offset = round_up(file.size(), 4 * kKiB);
    // Pages are seldom zeros, so the room that they need is known.
    const uint64_t size = reader.copy_to(file, offset,
                                         name_of(member.path).starts_with("pages-")
                                             ? ArchiveReader::Zeros::kWritten
                                             : ArchiveReader::Zeros::kLeftAsHoles);
    reader.check_whole();
    if (size != member.size) fail_length(reader, member);
    return offset;
  }

  std::string directory_;
  uint64_t memory_left_ = 8 * kMiB;
  File file_;
  std::shared_ptr<const Blob> holder_;
};

// The members that were passed over. Taken in their order, they cost one more pass.
class LateMembers {
 public:
  LateMembers(std::shared_ptr<const Blob> archive, const std::string& scratch_directory)
      : archive_(std::move(archive)), scratch_(scratch_directory) {}

  Stretch unpack(size_t number) {
    Stretch stretch;
    at_member(number, 0, [&](ArchiveReader& reader, const ArchiveReader::Member& member) {
      stretch = scratch_.copy_member(reader, member);
    });
    return stretch;
  }

  void read(size_t number, const Transfer& transfer) {
    at_member(number, transfer.offset,
              [&](ArchiveReader& reader, const ArchiveReader::Member& /*member*/) {
                reader.read_at(transfer.offset, transfer.out);
              });
  }

 private:
  // Calls `use` with a reader that has not yet passed `offset` in that member.
  template <typename Use>
  void at_member(size_t number, uint64_t offset, const Use& use) {
    const std::lock_guard lock(mutex_);
    // It is kept only after a success.
    std::unique_ptr<ArchiveReader> reader = std::move(reader_);
    if (!reader || std::pair(number, offset) < std::pair(position_, reader->member_position())) {
      reader = std::make_unique<ArchiveReader>(archive_, Progress(), scratch_.directory());
      position_ = 0;
    }
    for (; position_ < number && reader->member(); ++position_) reader->advance();
    const std::optional<ArchiveReader::Member>& member = reader->member();
    if (!member)
      fail(ErrorCode::kBusy, "{} changed while it was being read; try again", reader->name());
    use(*reader, *member);
    reader_ = std::move(reader);
  }

  std::shared_ptr<const Blob> archive_;
  std::mutex mutex_;
  Scratch scratch_;
  std::unique_ptr<ArchiveReader> reader_;
  size_t position_ = 0;  // The number of its member.
};

// A member of which only the end is at hand.
class SkimmedMember final : public Backing {
 public:
  SkimmedMember(std::shared_ptr<LateMembers> late, size_t number, uint64_t size, std::string end)
      : late_(std::move(late)), number_(number), end_at_(size - end.size()), end_(std::move(end)) {}

  void read(std::span<const Transfer> transfers) const override {
    for (const Transfer& transfer : transfers) {
      if (transfer.offset < end_at_) {
        late_->read(number_, transfer);
      } else {
        std::memcpy(transfer.out.data(), &end_[transfer.offset - end_at_], transfer.out.size());
      }
    }
  }

 private:
  std::shared_ptr<LateMembers> late_;
  size_t number_;
  uint64_t end_at_;
  std::string end_;
};

// Makes blobs of the members as one reader comes to them.
class MemberKeeper {
 public:
  MemberKeeper(ArchiveReader& reader, const std::string& scratch_directory)
      : reader_(reader),
        scratch_(scratch_directory),
        late_(std::make_shared<LateMembers>(reader.blob(), scratch_directory)) {}

  std::shared_ptr<const Blob> keep(const ArchiveReader::Member& member, size_t number,
                                   ArchiveIndex::Need need) {
    const std::string name = join_path(reader_.name(), safe_name(member.path));
    const auto at = [](Stretch where) { return [where = std::move(where)] { return where; }; };
    if (member.offset)
      return std::make_shared<MemberBlob>(name, member, at({reader_.blob(), *member.offset}));
    if (need == ArchiveIndex::Need::kMaybe && reader_.blob()) {
      return std::make_shared<MemberBlob>(name, member,
                                          [late = late_, number] { return late->unpack(number); });
    }
    // A process's arguments are at the top of its stack, and so near the end of its pages.
    const uint64_t end_size = std::min(member.size, 256 * kKiB);
    if (need != ArchiveIndex::Need::kLittle || !reader_.blob() || end_size > left_for_ends_)
      return std::make_shared<MemberBlob>(name, member, at(scratch_.copy_member(reader_, member)));
    left_for_ends_ -= end_size;
    const auto skimmed = std::make_shared<SkimmedMember>(late_, number, member.size,
                                                         read_end(reader_, member, end_size));
    return std::make_shared<MemberBlob>(name, member, at({skimmed}), /*is_seekable=*/false);
  }

 private:
  ArchiveReader& reader_;
  Scratch scratch_;
  std::shared_ptr<LateMembers> late_;
  uint64_t left_for_ends_ = 64 * kMiB;
};

}  // namespace

ArchiveIndex index_archive(ArchiveReader& reader, const ArchiveIndex::Needs& needs,
                           const std::string& scratch_directory) {
  using Type = ArchiveReader::Type;
  using Need = ArchiveIndex::Need;
  ArchiveIndex index;
  MemberKeeper keeper(reader, scratch_directory);
  std::map<std::string, std::vector<std::string>> hard_links;  // By the first name of their file.
  for (size_t number = 0; const auto& member = reader.member(); reader.advance(), ++number) {
    const std::string name = safe_name(member->path);
    const Need need = name.empty() ? Need::kNever : needs(name, *member);
    if (need == Need::kNever) continue;
    const std::string first_name = safe_name(member->link);
    const auto holder = index.files.find(first_name);
    std::shared_ptr<const Blob> file;
    if (member->type == Type::kHardLink && holder != index.files.end()) {
      file = holder->second;
      hard_links[first_name].push_back(name);
    } else if (member->type == Type::kHardLink) {
      index.linked_to.insert(first_name);
    } else if (member->type == Type::kFile) {
      file = keeper.keep(*member, number, need);
      if (holder != index.files.end()) {
        holder->second = file;
        for (const std::string& other : hard_links[first_name]) index.files[other] = file;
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
