#include "criu-mem/archive/unpack.h"

#include <unistd.h>

#include <filesystem>
#include <map>
#include <set>

#include "criu-mem/archive/archive_reader.h"
#include "criu-mem/model/elf_image.h"
#include "images/format/level.h"
#include "images/store/directory_store.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

namespace fs = std::filesystem;

// Logs are of no use here. Volumes can be large, so they wait until one is needed, if they can.
bool is_wanted(const std::string& name, bool can_read_again) {
  return !(name.starts_with("volumes/") && can_read_again) && !name.starts_with("artifacts/") &&
         name != "ctr.log" && name != "container.log";
}

// Whether it is an image that only describes, as opposed to one with memory, files or queued data.
bool is_metadata_image(const std::string& name) {
  constexpr std::array kWithData{"pages-",      "memimg-hashes-", "ghost-file-", "ipcns-",
                                 "tmpfs-",      "pipes-data",     "fifo-data",   "sk-queues",
                                 "tcp-stream-", "bpfmap-data",    "amdgpu-"};
  return name.ends_with(".img") && std::ranges::none_of(kWithData, [&](const char* prefix) {
           return name.starts_with(prefix);
         });
}

// Tells what this machine lacks from what is wrong with the archive.
void throw_if_out_of_room(const std::error_code& error, const std::string& path) {
  for (const int cause : {ENOSPC, EDQUOT, EIO, EROFS, ENOMEM, EMLINK}) {
    if (error.value() == cause) throw system_error(cause, "cannot create " + path);
  }
}

class TreeUnpacker {
 public:
  TreeUnpacker(std::string root, std::string archive_name, bool can_read_again)
      : root_(std::move(root)),
        archive_name_(std::move(archive_name)),
        can_read_again_(can_read_again) {}

  void add(ArchiveReader& reader, const ArchiveReader::Member& member) {
    const std::string name = safe_name(member.path);
    if (name.empty() || !is_wanted(name, can_read_again_)) return;
    const std::string path = root_ + "/" + name;
    if (member.type == ArchiveReader::Type::kSymbolicLink && name_of(name) == names::kParent) {
      // An absolute link meant something on another machine; at best, a directory beside this one.
      const fs::path target =
          member.link.starts_with('/') ? "../" + name_of(safe_name(member.link)) : member.link;
      parents_[directory_of(path)] =
          (fs::path(directory_of(path)) / target / "").lexically_normal().parent_path();
    } else if (member.type == ArchiveReader::Type::kFile) {
      if (member.size > limits::kImageBytes && is_metadata_image(name_of(name)))
        fail_corrupt(archive_name_, "no real {} has {} bytes", name, member.size);
      reader.copy_to(File::open(prepare(path), O_RDWR | O_CREAT | O_EXCL));
    } else if (member.type == ArchiveReader::Type::kHardLink && !safe_name(member.link).empty()) {
      std::error_code error;  // If another kind matters, the image will be reported as lacking.
      fs::create_hard_link(root_ + "/" + safe_name(member.link), prepare(path), error);
      throw_if_out_of_room(error, path);
    }
  }

  // Links come last and lead only to what was unpacked, so nothing is ever written through one.
  std::string finish() {
    std::set<std::string> newest;
    for (const std::string& directory : directories_) {
      if (Level::looks_like_one(DirectoryStore(), directory) && name_of(directory) != names::kBase)
        newest.insert(directory);
    }
    for (const auto& [child, parent] : parents_) {
      if (!directories_.contains(child)) continue;
      if (!directories_.contains(parent)) {
        fail(ErrorCode::kNotFound,
             "{} is incremental and lacks its parent {}; unpack both archives into one directory, "
             "and give the checkpoint there",
             archive_name_, name_of(parent));
      }
      std::error_code error;
      fs::create_symlink(relative_path(parent, child), child + "/" + names::kParent, error);
      throw_if_out_of_room(error, child + "/" + names::kParent);
      newest.erase(parent);
    }
    if (newest.contains(root_ + "/checkpoint")) return root_ + "/checkpoint";
    if (newest.size() != 1) {
      fail(ErrorCode::kNotFound,
           "{} holds {} checkpoint chains, not one; unpack it and give a directory", archive_name_,
           newest.size());
    }
    return *newest.begin();
  }

 private:
  const std::string& prepare(const std::string& path) {
    std::error_code error;
    if (directories_.insert(directory_of(path)).second)
      fs::create_directories(directory_of(path), error);
    if (!error) fs::remove(path, error);  // As in tar, a later member replaces an earlier.
    throw_if_out_of_room(error, path);
    if (error)
      fail_corrupt(archive_name_, "it has both a file and a directory named {}",
                   path.substr(root_.size()));
    return path;
  }

  std::string root_;
  std::string archive_name_;
  bool can_read_again_;
  std::set<std::string> directories_;
  std::map<std::string, std::string> parents_;
};

}  // namespace

Unpacked unpack(const File& input, const std::string& scratch_parent, const Progress& progress) {
  const bool can_read_again =
      S_ISREG(input.status().st_mode) && lseek(input.descriptor(), 0, SEEK_CUR) == 0;
  ArchiveReader reader(input, progress);
  Unpacked result;
  std::optional<ArchiveReader::Member> member = reader.next();
  if (!member || !reader.is_tar()) {
    if (!member || !has_elf_magic(reader.peek())) {
      fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint, an archive of one or an ELF core",
           input.path());
    }
    const File copy = File::temporary(scratch_parent);
    reader.copy_to(copy, ArchiveReader::OnTruncation::kKeepWhatCame);
    result.core = File::duplicate(copy.descriptor(), input.path());
    return result;
  }
  result.scratch = std::make_shared<ScratchDirectory>(scratch_parent);
  if (can_read_again) result.archive = File::duplicate(input.descriptor(), input.path());
  TreeUnpacker tree(result.scratch->path(), input.path(), can_read_again);
  for (; member; member = reader.next()) tree.add(reader, *member);
  result.checkpoint = tree.finish();
  return result;
}

}  // namespace memimg
