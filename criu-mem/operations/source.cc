#include "criu-mem/operations/source.h"

#include <unistd.h>

#include "criu-mem/files/bundle.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/packed_source.h"
#include "images/remote/remote_url.h"
#include "images/store/nested_name.h"
#include "images/util/filesystem.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::optional<int> pid_named_by(const std::string& name) {
  if (const auto in_proc = between(name, "/proc/", ""))
    return parse_number<int>(in_proc->substr(0, in_proc->find_last_not_of('/') + 1));
  return status_of(name) ? std::nullopt : parse_number<int>(name);
}

bool is_directory(const std::string& path) {
  const auto status = status_of(path);
  return status && S_ISDIR(status->st_mode);
}

// Archives and cores are told by their content.
Source open_file(const NestedName& name, const OpenOptions& options) {
  const std::string& path = name.path;
  File input = path == "-" ? File::duplicate(STDIN_FILENO, kStandardInput) : File::open(path);
  const bool is_regular = S_ISREG(input.status().st_mode);
  if (is_regular && name.inner.empty() && has_elf_magic(reader_of(input)(0, SELFMAG)))
    return ElfCore{std::move(input)};
  if (path.ends_with(".img") && Level::looks_like_one(*local_store(), directory_of(path))) {
    fail(ErrorCode::kInvalidArgument, "{} is one image of a checkpoint; give its directory, {}",
         path, directory_of(path));
  }
  const std::string scratch = scratch_directory_of(options);
  ArchiveReader reader = is_regular && lseek(input.descriptor(), 0, SEEK_CUR) == 0
                             ? ArchiveReader(blob_of(std::move(input)), options.progress, scratch)
                             : ArchiveReader(std::move(input), options.progress, scratch);
  return source_in_file(reader, name.inner, options);
}

// A checkpoint, an engine's archive that was unpacked, or saved images.
Source open_place(const std::shared_ptr<Store>& store, const NestedName& name,
                  const OpenOptions& options) {
  std::string place = name.inner.empty() ? name.path : join_path(name.path, name.inner);
  if (!Level::looks_like_one(*store, place)) {
    if (auto found = source_in_images(*store, name.path, name.inner, options))
      return std::move(*found);
    if (is_container({store, place})) {
      if (!Level::looks_like_one(*store, join_path(place, kImagesFolder)))
        fail_without_images(place);
      place = join_path(place, kImagesFolder);
    }
  }
  StoredCheckpoint found{store, place, std::nullopt};
  if (const std::string located = store->locate(place); name_of(located) == kImagesFolder)
    found.bundle = directory_of(located);
  return found;
}

Source open_url(const std::shared_ptr<RoutingStore>& store, const std::string& url,
                const OpenOptions& options) {
  const RemoteStore::Found found = store->remote().look_up(url);
  if (found.ours) return StoredCheckpoint{store, store->locate(url), std::nullopt};
  return source_in_remote_image(found.repository, found.url, found.other, options);
}

}  // namespace

Source find_source(const std::string& name, const OpenOptions& options) {
  if (const std::optional<int> pid = pid_named_by(name)) return RunningProcess{*pid};
  const std::shared_ptr<RoutingStore> store = store_with(options.remote);
  if (is_url(name)) return open_url(store, name, options);
  if (name.find("://") != std::string::npos && !status_of(name)) RemoteUrl::parse(name);
  // An alias may be a file, and a level that is being replaced may be under another name.
  if (name != "-" && Level::looks_like_one(*store, name))
    return open_place(store, {name, ""}, options);
  const NestedName nested = NestedName::split(name);
  return name != "-" && is_directory(nested.path) ? open_place(store, nested, options)
                                                  : open_file(nested, options);
}

bool is_unpacked(const Store& store) {
  return dynamic_cast<const DirectoryStore*>(&store) != nullptr;
}

std::string scratch_directory_of(const OpenOptions& options) {
  const std::string& chosen = options.scratch_directory;
  return chosen.empty() || !abilities_of(chosen).edits_files ? temporary_directory() : chosen;
}

}  // namespace memimg
