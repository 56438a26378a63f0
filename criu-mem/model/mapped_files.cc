#include "criu-mem/model/mapped_files.h"

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/leases.h"
#include "images/backings.h"
#include "images/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// CRIU pads a build id to whole words, and keeps no length.
bool same_build_id(std::string a, std::string b) {
  const size_t size = std::max(a.size(), b.size());
  a.resize(size);
  b.resize(size);
  return a == b;
}

// Empty if it is the same, as far as can be told.
std::string difference(const MappedFile& wanted, const File& found, int64_t captured_ns,
                       bool in_place) {
  const struct stat status = found.status();
  if (wanted.size && *wanted.size != static_cast<uint64_t>(status.st_size)) {
    return fmt::format("it has {} bytes, not {}", status.st_size, *wanted.size);
  }
  if (!wanted.build_id.empty()) {
    if (same_build_id(wanted.build_id, build_id_of(reader_of(found)))) return {};
    return "its build id is not " + to_hex(wanted.build_id);
  }
  // A copy has a time of its own, so times say something only about the original.
  const bool modified = wanted.modified_ns ? *wanted.modified_ns != modified_ns(status)
                                           : modified_ns(status) > captured_ns;
  return in_place && modified ? "it has been modified since" : "";
}

void find_file(SnapshotData& data, size_t index, const FileSearch& search, Leases& leases) {
  const MappedFile& wanted = data.files[index];
  const auto give_up = [&](MissingReason reason, const std::string& warning) {
    data.contents[index].runs = RunMap(Run::missing(Range::everything(), reason));
    data.warnings.push_back(warning + "; give --sysroot a root that has the right one");
  };
  const auto supplied = search.supplied.find(wanted.path);
  const bool in_place = supplied == search.supplied.end() && search.sysroot.empty();
  std::string path = search.sysroot + wanted.path;
  try {
    if (supplied != search.supplied.end()) {
      path = supplied->second;
    } else if (!wanted.path.starts_with('/') || wanted.path.find('\0') != std::string::npos) {
      fail(ErrorCode::kNotFound, "{} is not an absolute path", wanted.path);
    } else if (!search.sysroot.empty()) {
      path = resolve_under(search.sysroot, wanted.path);
    }
    if (const auto status = status_of(path);
        status && wanted.build_id.empty() && leases.has(status->st_ino))
      fail(ErrorCode::kBusy, "opening {} would break a lease on it", path);
    const File file = File::open_regular(path);
    if (const std::string why = difference(wanted, file, data.time_ns, in_place); !why.empty()) {
      return give_up(MissingReason::kFileChanged,
                     fmt::format("{} is not the file that was mapped: {}", path, why));
    }
    use_file_on_disk(data, index, path, file.status());
    data.contents[index].came_with_source = supplied != search.supplied.end();
  } catch (const Error& error) {
    give_up(MissingReason::kFileAbsent, fmt::format("a mapped file is absent: {}", error.what()));
  }
}

}  // namespace

void find_mapped_files(SnapshotData& data, const FileSearch& search) {
  FileSearch resolved = search;
  if (!search.sysroot.empty()) {
    resolved.sysroot = canonical_path(search.sysroot);
    File::open(resolved.sysroot, O_PATH | O_DIRECTORY);
  }
  Leases leases;
  for (size_t i = 0; i < data.files.size(); ++i) {
    if (data.files[i].kind == MappingKind::kFile && data.contents[i].page_set.empty())
      find_file(data, i, resolved, leases);
  }
}

void use_file_on_disk(SnapshotData& data, size_t index, const std::string& path,
                      const struct stat& status) {
  FileContents& contents = data.contents[index];
  contents.found_at = path;
  contents.runs = RunMap({mappable_range(status.st_size, data.page_size), ExtentKind::kInFile,
                          MissingReason::kNone, &data.make<FileBacking>(path, status)});
}

MappingKind kind_of_unlinked(std::string_view path) {
  if (path == "/dev/zero" || path == "/anon_hugepage") return MappingKind::kSharedAnonymous;
  if (path.starts_with("/memfd:")) return MappingKind::kMemfd;
  if (path.starts_with("/SYSV") && parse_number(path.substr(5), 16)) return MappingKind::kSysV;
  if (path == "/[aio]" || path == "/secretmem") return MappingKind::kDevice;
  return MappingKind::kDeletedFile;
}

Range mappable_range(std::optional<uint64_t> size, uint64_t page_size) {
  return Range::of(Address(0),
                   round_up(std::min(size.value_or(UINT64_MAX), limits::kFileBytes), page_size));
}

}  // namespace memimg
