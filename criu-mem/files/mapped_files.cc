#include "criu-mem/files/mapped_files.h"

#include <unistd.h>

#include "criu-mem/model/elf_image.h"
#include "images/util/input_limits.h"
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

// Where a file of the process's may be found.
struct Candidate {
  enum class Origin { kSource, kSysroot, kInPlace };

  std::string path;
  Origin origin;
};

Candidate candidate_for(const std::string& path, const FileSearch& search) {
  if (const auto supplied = search.supplied.find(path); supplied != search.supplied.end())
    return {supplied->second, Candidate::Origin::kSource};
  if (!path.starts_with('/') || path.find('\0') != std::string::npos)
    fail(ErrorCode::kNotFound, "{} is not an absolute path", path);
  if (search.sysroot.empty()) return {path, Candidate::Origin::kInPlace};
  return {resolve_under(search.sysroot, path), Candidate::Origin::kSysroot};
}

struct Verdict {
  bool proven = false;
  std::string difference = {};  // Empty if none can be seen.
};

Verdict judge(const MappedFile& wanted, const FileEvidence& evidence, int64_t captured_ns,
              const Candidate& found, const File& file) {
  const struct stat status = file.status();
  if (wanted.size && *wanted.size != static_cast<uint64_t>(status.st_size))
    return {false, fmt::format("it has {} bytes, not {}", status.st_size, *wanted.size)};
  const bool has_build_id = !wanted.build_id.empty();
  if (has_build_id && !same_build_id(wanted.build_id, build_id_of(reader_of(file))))
    return {false, "its build id is not " + to_hex(wanted.build_id)};
  if (evidence.digest)
    return checksum(file) == *evidence.digest ? Verdict{true}
                                              : Verdict{false, "its contents differ"};
  const bool is_original = evidence.stamp && evidence.stamp->inode == status.st_ino;
  if (is_original && !has_build_id)
    return {false, "its contents or its attributes have changed since"};

  // A copy has times of its own, so times say something only about the original.
  const bool in_place = found.origin == Candidate::Origin::kInPlace;
  const bool modified = wanted.modified_ns ? *wanted.modified_ns != modified_ns(status)
                                           : modified_ns(status) > captured_ns;
  if (in_place && modified && !has_build_id) return {false, "it has been modified since"};
  // The right build, where the process had it, and untouched since before the capture.
  return {in_place && has_build_id && !modified && changed_ns(status) <= captured_ns};
}

// A loader's own open rules out a write lease on a program or library.
std::set<size_t> loaded_programs(const SnapshotData& data) {
  std::set<size_t> files;
  for (const Process& process : data.processes) {
    for (const Mapping& mapping : process.mappings) {
      if (mapping.file && mapping.has(Mapping::kExecute) &&
          !data.files[*mapping.file].build_id.empty())
        files.insert(*mapping.file);
    }
  }
  return files;
}

// Those of which no process shows a byte, because it has pages of its own or gaps there.
std::set<size_t> unused_files(const SnapshotData& data) {
  std::set<size_t> unused;
  for (size_t i = 0; i < data.files.size(); ++i) unused.insert(unused.end(), i);
  for (size_t i = 0; i < data.processes.size(); ++i) {
    for (const Mapping& mapping : data.processes[i].mappings) {
      const RangeSet all(mapping.range);
      if (mapping.file && data.memory[i].own.only(all).ranges() != all) unused.erase(*mapping.file);
    }
  }
  return unused;
}

// `leases` is null for a file that cannot have one.
void find_file(SnapshotData& data, size_t index, const FileSearch& search,
               const std::shared_ptr<Leases>& leases) {
  const MappedFile& wanted = data.files[index];
  FileContents& contents = data.contents[index];
  const auto give_up = [&](MissingReason reason, const std::string& warning) {
    contents.runs = RunMap(Run::missing(Range::everything(), reason));
    data.warn_of_file(index, warning + "; give --sysroot a root that has the right one");
  };
  try {
    const Candidate found = candidate_for(wanted.path, search);
    std::optional<struct stat> status = status_of(found.path);
    Verdict verdict{status && S_ISREG(status->st_mode) &&
                    stamp_of(*status) == contents.evidence.stamp && wanted.size == status->st_size};
    if (status && leases && leases->has(status->st_ino))
      fail(ErrorCode::kBusy, "opening {} would break a lease on it", found.path);
    if (!verdict.proven) {
      const File file = File::open_regular(found.path);
      status = file.status();
      verdict = judge(wanted, contents.evidence, data.time_ns, found, file);
    } else if (access(found.path.c_str(), R_OK) != 0) {
      fail_errno("cannot open {}", found.path);
    }
    if (!verdict.difference.empty())
      return give_up(
          MissingReason::kFileChanged,
          fmt::format("{} is not the file that was mapped: {}", found.path, verdict.difference));
    use_file_on_disk(data, index, std::make_shared<FileOnDisk>(found.path, *status, leases));
    contents.came_with_source = found.origin == Candidate::Origin::kSource;
    contents.unproven = !verdict.proven;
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
  const auto leases = std::make_shared<Leases>();
  const std::set<size_t> programs = loaded_programs(data);
  for (size_t i = 0; i < data.files.size(); ++i) {
    if (data.files[i].kind != MappingKind::kFile || !data.contents[i].page_set.empty()) continue;
    data.contents[i].evidence.unstable
        ? do_without_unstable_file(data, i)
        : find_file(data, i, resolved, programs.contains(i) ? nullptr : leases);
  }
  for (const size_t i : unused_files(data))
    data.contents[i].unproven &= !data.files[i].build_id.empty();
  if (std::string doubt = describe_unproven(data); !doubt.empty())
    data.warnings.push_back(std::move(doubt));
}

void use_file_on_disk(SnapshotData& data, size_t index,
                      const std::shared_ptr<const FileOnDisk>& file) {
  FileContents& contents = data.contents[index];
  contents.found_at = file->path();
  contents.runs = RunMap({mappable_range(file->status().st_size, data.page_size),
                          ExtentKind::kInFile, MissingReason::kNone, file.get()});
  data.owners.push_back(file);
}

void do_without_unstable_file(SnapshotData& data, size_t index) {
  FileContents& contents = data.contents[index];
  contents.evidence = {{}, {}, /*unstable=*/true};
  contents.runs = RunMap(Run::missing(Range::everything(), MissingReason::kNotSaved));
  data.warn_of_file(index, fmt::format("the pages of {} are missing: it is large, and was open to "
                                       "changes that leave no trace; capture it with --all",
                                       data.files[index].path));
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
