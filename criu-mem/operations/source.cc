#include "criu-mem/operations/source.h"

#include <unistd.h>

#include "criu-mem/files/container_files.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/operations/on_store.h"
#include "images/store/archive_store.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// The newest checkpoint of the one chain that an archive has.
StoredCheckpoint choose_checkpoint(const std::shared_ptr<ArchiveStore>& archive) {
  std::set<std::string> newest;
  for (const std::string& place : archive->places()) {
    if (Level::looks_like_one(*archive, place) && name_of(place) != names::kBase)
      newest.insert(place);
  }
  for (const std::string& place : archive->places()) {
    const std::optional<Store::Parent> parent = archive->parent(place);
    if (!parent) continue;
    if (!parent->place) {
      fail(ErrorCode::kNotFound,
           "{} is incremental and lacks its parent {}; unpack both archives into one directory, "
           "and give the checkpoint there",
           archive->root(),
           name_of(parent->as_written.substr(0, parent->as_written.find_last_not_of('/') + 1)));
    }
    newest.erase(*parent->place);
  }
  std::string place = join_path(archive->root(), kImagesFolder);
  if (!newest.contains(place) && newest.size() != 1) {
    fail(ErrorCode::kNotFound,
         "{} holds {} checkpoint chains, not one; unpack it and give a directory", archive->root(),
         newest.size());
  }
  if (!newest.contains(place)) place = *newest.begin();
  return {archive, place,
          place == archive->root() ? std::nullopt : std::optional(directory_of(place))};
}

// What a compressed or piped core has, even if it is cut short.
ElfCore copy_core(ArchiveReader& reader, const std::string& scratch_directory) {
  if (!reader.member() || !has_elf_magic(reader.peek())) {
    fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint, an archive of one or an ELF core",
         reader.name());
  }
  const File copy = File::temporary(scratch_directory);
  reader.copy_to(copy, 0, ArchiveReader::Zeros::kLeftAsHoles);
  return {File::duplicate(copy.descriptor(), reader.name())};
}

std::optional<int> pid_named_by(const std::string& name) {
  const auto in_proc = between(name, "/proc/", "");
  return in_proc || !status_of(name) ? parse_number<int>(in_proc.value_or(name)) : std::nullopt;
}

bool is_directory(const std::string& path) {
  const auto status = status_of(path);
  return status && S_ISDIR(status->st_mode);
}

// Archives and cores are told by their content.
Source open_file(const std::string& name, const OpenOptions& options) {
  File input = name == "-" ? File::duplicate(STDIN_FILENO, "standard input") : File::open(name);
  const struct stat status = input.status();
  const bool is_regular = S_ISREG(status.st_mode);
  if (is_regular && has_elf_magic(reader_of(input)(0, SELFMAG))) return ElfCore{std::move(input)};
  if (name.ends_with(".img") && Level::looks_like_one(*local_store(), directory_of(name))) {
    fail(ErrorCode::kInvalidArgument, "{} is one image of a checkpoint; give its directory, {}",
         name, directory_of(name));
  }
  ArchiveReader reader = is_regular && lseek(input.descriptor(), 0, SEEK_CUR) == 0
                             ? ArchiveReader(blob_of(std::move(input)), options.progress)
                             : ArchiveReader(std::move(input), options.progress);
  if (reader.member() && reader.is_tar())
    return choose_checkpoint(std::make_shared<ArchiveStore>(reader, scratch_directory_of(options)));
  ElfCore core = copy_core(reader, scratch_directory_of(options));
  // The file's time is the only record of when the kernel wrote the core.
  if (is_regular)
    futimens(core.file.descriptor(), std::array{status.st_mtim, status.st_mtim}.data());
  return core;
}

}  // namespace

Source find_source(const std::string& name, const OpenOptions& options) {
  if (const std::optional<int> pid = pid_named_by(name)) return RunningProcess{*pid};
  StoredCheckpoint found{store_for(name), name, std::nullopt};
  if (found.store == local_store() && (name == "-" || !is_directory(name)))
    return open_file(name, options);
  if (const std::string place = found.store->locate(name); name_of(place) == kImagesFolder)
    found.bundle = directory_of(place);
  return found;
}

std::string scratch_directory_of(const OpenOptions& options) {
  return options.scratch_directory.empty() ? temporary_directory() : options.scratch_directory;
}

}  // namespace memimg
