#include "criu-mem/files/sysroot.h"

#include <climits>
#include <filesystem>
#include <set>

#include <memimg/core.h>

#include "criu-mem/model/file_copy.h"
#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/loader.h"
#include "images/util/path.h"

namespace memimg {

namespace fs = std::filesystem;

SysrootLayout::SysrootLayout(const SnapshotData& data, const ProcessRecord& process) {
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
    if (const auto path = make_room(mapping.name))
      entries_[placed[*mapping.file] = *path] = {&file};
  }
  if (process.program && placed.contains(*process.program)) program_ = placed[*process.program];

  // The loader knows a library by the name that it asked for, which is usually a link.
  const Loader loader(process, data.page_size());
  std::map<std::string, int> uses_of_name;
  for (const Loader::Object& object : loader.objects()) ++uses_of_name[name_of(object.name)];
  for (const Loader::Object& object : loader.objects()) {
    const Mapping* mapping = process.mapping_at(object.dynamic);
    if (mapping == nullptr || !mapping->file) continue;
    const bool is_relative = !object.name.empty() && !object.name.starts_with('/');
    if (is_relative) entries_.try_emplace(std::string(kRelativeLibraries));
    // gdb looks for a relative name by its last part, which must then be no other library's.
    if (!placed.contains(*mapping->file) || (is_relative && uses_of_name[name_of(object.name)] > 1))
      continue;
    const auto path =
        make_room(is_relative ? fmt::format("/{}/{}", kRelativeLibraries, name_of(object.name))
                              : object.name);
    if (path)
      entries_[*path].link = relative_path("/" + placed[*mapping->file], directory_of("/" + *path));
  }
}

std::optional<std::string> SysrootLayout::make_room(const std::string& absolute) {
  if (!absolute.starts_with('/') || absolute.find('\0') != std::string::npos ||
      absolute.size() >= PATH_MAX)
    return std::nullopt;
  // No link that we make leads to a folder, so a normal path cannot get out through one.
  const std::string path = fs::path(absolute).lexically_normal().relative_path();
  for (size_t end = path.find('/'); end != std::string::npos; end = path.find('/', end + 1)) {
    if (!entries_[path.substr(0, end)].is_folder()) return std::nullopt;
  }
  if (path.empty() || path.ends_with('/') || entries_.contains(path)) return std::nullopt;
  return path;
}

std::vector<std::string> SysrootLayout::add(const SysrootLayout& other) {
  std::vector<std::string> contested;
  for (const auto& [path, entry] : other.entries_) {
    if (make_room("/" + path)) {
      entries_[path] = entry;
    } else if (const auto ours = entries_.find(path);
               ours == entries_.end() || ours->second != entry) {
      contested.push_back(path);
    }
  }
  return contested;
}

std::optional<std::string> write_sysroot(const SnapshotData& data, int pid,
                                         const std::string& directory) {
  const SysrootLayout layout(data, data.process(pid));
  const std::string root = canonical_path(directory);
  if (mkdir(root.c_str(), 0700) != 0 && errno != EEXIST) fail_errno("cannot create {}", root);
  std::set<std::string> made;
  for (const auto& [path, entry] : layout.entries()) {
    const std::string place = join_path(root, path);
    std::error_code error;
    if (entry.is_folder()) {
      fs::create_directory(place, error);
      continue;
    }
    // What the directory had already stays.
    if (!fs::is_directory(directory_of(place), error) ||
        fs::exists(fs::symlink_status(place, error)))
      continue;
    if (entry.file != nullptr && !entry.file->on_disk) {
      write_sparse(lay_out_file(*entry.file), File::open(place, O_RDWR | O_CREAT | O_EXCL), {});
    } else {
      fs::create_symlink(entry.file != nullptr ? entry.file->on_disk->path() : entry.link, place,
                         error);
      if (error) throw system_error(error.value(), "cannot create " + place);
    }
    made.insert(path);
  }
  if (!layout.program() || !made.contains(*layout.program())) return std::nullopt;
  return join_path(root, *layout.program());
}

}  // namespace memimg
