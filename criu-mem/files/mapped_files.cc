#include "criu-mem/files/mapped_files.h"

#include <unistd.h>

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/file_evidence.h"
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

struct Verdict {
  bool proven = false;
  std::string difference = {};  // Empty if none can be seen.
};

// By its bytes alone, which is all that can be asked of a copy.
Verdict judge_contents(const FileRecord& wanted, const std::shared_ptr<const Blob>& found) {
  if (wanted.size && *wanted.size != found->size())
    return {false, fmt::format("it has {} bytes, not {}", found->size(), *wanted.size)};
  if (!wanted.build_id.empty() && !same_build_id(wanted.build_id, build_id_of(reader_of(*found))))
    return {false, "its build id is not " + to_hex(wanted.build_id)};
  if (!wanted.evidence.digest) return {};
  return checksum(FileLayout::of(found)) == *wanted.evidence.digest
             ? Verdict{true}
             : Verdict{false, "its contents differ"};
}

// Of a file whose contents settle nothing. `in_place` is whether it is at the process's own path.
Verdict judge_history(const FileRecord& wanted, const struct stat& status, bool in_place,
                      int64_t captured_ns) {
  const bool has_build_id = !wanted.build_id.empty();
  const bool is_original = wanted.evidence.stamp && wanted.evidence.stamp->inode == status.st_ino;
  if (is_original && !has_build_id)
    return {false, "its contents or its attributes have changed since"};

  // A copy has times of its own, so times say something only about the original.
  const bool modified = wanted.modified_ns ? *wanted.modified_ns != modified_ns(status)
                                           : modified_ns(status) > captured_ns;
  if (in_place && modified && !has_build_id) return {false, "it has been modified since"};
  // The right build, where the process had it, and untouched since before the capture.
  return {in_place && has_build_id && !modified && changed_ns(status) <= captured_ns};
}

// A loader's own open rules out a write lease on a program or library.
std::set<size_t> loaded_programs(const SnapshotBuilder& snapshot) {
  std::set<size_t> files;
  for (const Process& process : snapshot.processes) {
    for (const Mapping& mapping : process.mappings) {
      if (mapping.file && mapping.has(Mapping::kExecute) &&
          !snapshot.files[*mapping.file].build_id.empty())
        files.insert(*mapping.file);
    }
  }
  return files;
}

// Those of which some process shows a byte, rather than pages of its own or gaps.
std::set<size_t> files_in_use(const SnapshotBuilder& snapshot) {
  std::set<size_t> used;
  for (const ProcessRecord& process : snapshot.processes) {
    for (const Mapping& mapping : process.mappings) {
      const RangeSet all(mapping.range);
      if (mapping.file && process.own.only(all).ranges() != all) used.insert(*mapping.file);
    }
  }
  return used;
}

bool is_sought(const FileRecord& file) {
  return file.kind == MappingKind::kFile && file.page_set.empty();
}

// One search, for the files of one snapshot.
class FileFinder {
 public:
  FileFinder(SnapshotBuilder& snapshot, const FileSearch& search) : snapshot_(snapshot) {
    std::set<std::string> paths;
    for (const FileRecord& file : snapshot.files) {
      if (is_sought(file)) paths.insert(file.path);
    }
    if (search.bundle)
      supplied_ = find_container_files(*search.bundle, paths, search.scratch_directory);
    if (search.sysroot.empty()) return;
    sysroot_ = canonical_path(search.sysroot);
    File::open(sysroot_, O_PATH | O_DIRECTORY);
  }

  // The first place that has anything under the path decides: a container's own file hides its
  // image's, even if it turns out to be the wrong one.
  void find(FileRecord& file, bool may_have_lease) {
    try {
      const auto supplied = supplied_.find(file.path);
      supplied != supplied_.end() ? try_supplied(file, supplied->second)
                                  : try_on_disk(file, may_have_lease ? leases_ : nullptr);
    } catch (const Error& error) {
      give_up(file, MissingReason::kFileAbsent,
              fmt::format("a mapped file is absent: {}", error.what()));
    }
  }

 private:
  static void give_up(FileRecord& file, MissingReason reason, const std::string& why) {
    file.runs = RunMap(Run::missing(Range::everything(), reason));
    file.warning =
        fmt::format("{}; {} a root that has the right one", why, describe(Remedy::kGiveSysroot));
  }

  static bool accept(FileRecord& file, const std::string& candidate, const Verdict& verdict) {
    if (verdict.difference.empty()) {
      file.unproven = !verdict.proven;
    } else {
      give_up(file, MissingReason::kFileChanged,
              fmt::format("{} is not the file that was mapped: {}", candidate, verdict.difference));
    }
    return verdict.difference.empty();
  }

  void try_supplied(FileRecord& file, const std::shared_ptr<const Blob>& blob) {
    if (accept(file, blob->name(), judge_contents(file, blob))) snapshot_.use_file(file, blob);
  }

  void try_on_disk(FileRecord& file, const std::shared_ptr<Leases>& leases) {
    if (!file.path.starts_with('/') || file.path.find('\0') != std::string::npos)
      fail(ErrorCode::kNotFound, "{} is not an absolute path", file.path);
    const std::string path = sysroot_.empty() ? file.path : resolve_under(sysroot_, file.path);
    std::optional<struct stat> status = status_of(path);
    Verdict verdict{status && S_ISREG(status->st_mode) &&
                    stamp_of(*status) == file.evidence.stamp && file.size == status->st_size};
    if (status && leases && leases->has(status->st_ino))
      fail(ErrorCode::kBusy, "opening {} would break a lease on it", path);
    if (!verdict.proven) {
      File opened = File::open_regular(path);
      status = opened.status();
      verdict = judge_contents(file, blob_of(std::move(opened)));
      if (!verdict.proven && verdict.difference.empty())
        verdict = judge_history(file, *status, sysroot_.empty(), snapshot_.time_ns);
    } else if (access(path.c_str(), R_OK) != 0) {
      fail_errno("cannot open {}", path);
    }
    if (accept(file, path, verdict))
      snapshot_.use_file(file, std::make_shared<const FileOnDisk>(path, *status, leases));
  }

  SnapshotBuilder& snapshot_;
  ContainerFiles supplied_;
  std::string sysroot_;
  std::shared_ptr<Leases> leases_ = std::make_shared<Leases>();
};

}  // namespace

void find_mapped_files(SnapshotBuilder& snapshot, const FileSearch& search) {
  FileFinder finder(snapshot, search);
  const std::set<size_t> programs = loaded_programs(snapshot);
  const std::set<size_t> used = files_in_use(snapshot);
  for (size_t i = 0; i < snapshot.files.size(); ++i) {
    FileRecord& file = snapshot.files[i];
    if (is_sought(file))
      file.evidence.unstable ? SnapshotBuilder::do_without_unstable_file(file)
                             : finder.find(file, !programs.contains(i));
    if (!used.contains(i) && file.build_id.empty()) file.unproven = false;
  }
}

}  // namespace memimg
