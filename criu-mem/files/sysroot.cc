#include "criu-mem/files/sysroot.h"

#include <filesystem>
#include <map>
#include <set>

#include <memimg/core.h>

#include "criu-mem/model/file_copy.h"
#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/loader.h"
#include "images/util/path.h"

namespace memimg {
namespace {

namespace fs = std::filesystem;

// Where `path` belongs in `root`, with its directory made. Empty if the place is taken.
std::string place_for(const std::string& root, const std::string& path) {
  if (!path.starts_with('/') || path.find('\0') != std::string::npos) return {};
  // No link that we make leads to a directory, so a normal path cannot get out through one.
  const fs::path place = root + fs::path(path).lexically_normal().string();
  std::error_code error;
  fs::create_directories(place.parent_path(), error);
  return error || fs::exists(fs::symlink_status(place, error)) ? "" : place.string();
}

void link(const std::string& target, const std::string& place) {
  std::error_code error;
  fs::create_symlink(target, place, error);
  if (error) throw system_error(error.value(), "cannot create " + place);
}

}  // namespace

std::optional<std::string> write_sysroot(const SnapshotData& data, int pid,
                                         const std::string& directory) {
  const ProcessRecord& process = data.process(pid);
  const std::string root = canonical_path(directory);

  std::map<size_t, std::string> placed;
  // gdb reads a listed file by its path, so a deleted one must not take that of its successor.
  std::vector<Mapping> mappings = process.mappings;
  std::stable_partition(mappings.begin(), mappings.end(),
                        [](const Mapping& mapping) { return mapping.kind == MappingKind::kFile; });
  std::set<std::string> paths;
  for (const Mapping& mapping : mappings) {
    if (!mapping.file || placed.contains(*mapping.file)) continue;
    if (!paths.insert(mapping.name).second) continue;
    const FileRecord& file = data.file_of(mapping);
    if (!file.on_disk && !can_copy(file)) continue;
    const std::string place = place_for(root, mapping.name);
    if (place.empty()) continue;
    file.on_disk ? link(file.on_disk->path(), place)
                 : copy_file(file, File::open(place, O_RDWR | O_CREAT | O_EXCL));
    placed[*mapping.file] = place;
  }

  // The loader knows a library by the name that it asked for, which is usually a link.
  const Loader loader(process, data.page_size());
  std::map<std::string, int> uses_of_name;
  for (const Loader::Object& object : loader.objects()) ++uses_of_name[name_of(object.name)];
  for (const Loader::Object& object : loader.objects()) {
    const Mapping* mapping = process.mapping_at(object.dynamic);
    if (mapping == nullptr || !mapping->file) continue;
    const bool is_relative = !object.name.empty() && !object.name.starts_with('/');
    if (is_relative) place_for(root, fmt::format("/{}/", kRelativeLibraries));
    // gdb looks for a relative name by its last part, which must then be no other library's.
    if (!placed.contains(*mapping->file) || (is_relative && uses_of_name[name_of(object.name)] > 1))
      continue;
    const std::string path =
        is_relative ? fmt::format("/{}/{}", kRelativeLibraries, name_of(object.name)) : object.name;
    if (const std::string place = place_for(root, path); !place.empty())
      link(placed[*mapping->file], place);
  }
  if (!process.program || !placed.contains(*process.program)) return std::nullopt;
  return placed[*process.program];
}

}  // namespace memimg
