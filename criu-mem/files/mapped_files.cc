#include "criu-mem/files/mapped_files.h"

#include "criu-mem/files/debuginfod.h"
#include "criu-mem/files/image_files.h"
#include "criu-mem/model/machine.h"
#include "images/util/path.h"

namespace memimg {
namespace {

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

// Those that a process could write to through memory.
std::set<size_t> files_written(const SnapshotBuilder& snapshot) {
  std::set<size_t> files;
  for (const Process& process : snapshot.processes) {
    for (const Mapping& mapping : process.mappings) {
      if (mapping.file && mapping.has(Mapping::kShared) && mapping.has(Mapping::kWrite))
        files.insert(*mapping.file);
    }
  }
  return files;
}

bool is_sought(const FileRecord& file) {
  return file.kind == MappingKind::kFile && file.page_set.empty();
}

std::set<std::string> sought_paths(const SnapshotBuilder& snapshot) {
  std::set<std::string> paths;
  for (const FileRecord& file : snapshot.files) {
    if (is_sought(file)) paths.insert(file.path);
  }
  return paths;
}

// With both paths in their one spelling, and those for inner folders first.
std::vector<Sysroot> sysroots_of(const FileSearch& search) {
  std::vector<Sysroot> sysroots = search.sysroots;
  if (!search.sysroot.empty()) sysroots.insert(sysroots.begin(), {search.sysroot});
  for (Sysroot& root : sysroots) {
    root.directory = canonical_path(root.directory);
    root.mount_point =
        follow_links(root.mount_point, [](const std::string&) { return std::nullopt; });
    // One file can be mounted too.
    File::open(root.directory, root.mount_point.empty() ? O_PATH | O_DIRECTORY : O_PATH);
  }
  std::ranges::stable_sort(sysroots, std::greater(),
                           [](const Sysroot& root) { return root.mount_point.size(); });
  return sysroots;
}

ImageSearch image_search(const SnapshotBuilder& snapshot, const FileSearch& search) {
  const Machine machine =
      snapshot.processes.empty() ? Machine::kUnknown : snapshot.processes.front().machine;
  return {search.image,
          sought_paths(snapshot),
          search.remote,
          {search.scratch_directory, search.progress, std::string(Abi::of(machine).oci_name)}};
}

std::shared_ptr<const Blob> no_member(const std::string& /*name*/) { return nullptr; }

// Opens the engine's files, which are beside the checkpoint or, if it was imported, in it.
OpenByName engines_files(const SnapshotBuilder& snapshot, const std::optional<Bundle>& bundle) {
  if (snapshot.members) return opener_of(snapshot.members());
  if (!bundle) return no_member;
  return [at = *bundle](const std::string& name) {
    return at.store->open(at.place, name, Store::Reach::kInside);
  };
}

// The attempt to find one file. It is shown candidates until one is right.
class Attempt {
 public:
  Attempt(SnapshotBuilder& snapshot, FileRecord& file, std::shared_ptr<Leases> leases)
      : snapshot_(snapshot), file_(file), leases_(std::move(leases)) {}

  const FileRecord& file() const { return file_; }

  // What is found from now on was hidden from the process, or is another system's.
  void doubt_the_rest() { is_doubtful_ = true; }

  // Unless the file is found already, tries what `look` gives, which may be nothing or may throw.
  void consider(const std::function<std::optional<Candidate>()>& look) {
    if (file_.is_found() || (is_doubtful_ && !can_be_identified(file_))) return;
    try {
      std::optional<Candidate> candidate = look();
      if (!candidate) return;
      candidate->is_doubtful = is_doubtful_;
      const Verdict verdict = judge(file_, *candidate, snapshot_.time_ns, leases_);
      if (verdict.difference.empty()) {
        file_.unproven = !verdict.proven;
        candidate->blob ? snapshot_.use_file(file_, candidate->blob)
                        : snapshot_.use_file(file_, verdict.on_disk);
      } else if (difference_.empty()) {
        difference_ = fmt::format("{} is not the file that was mapped: {}", candidate->name(),
                                  verdict.difference);
      }
    } catch (const FetchFailure&) {
      throw;
    } catch (const Unreachable&) {
      throw;
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kCancelled) throw;
      if (absence_.empty()) absence_ = error.what();
    }
  }

  void warn_if_unproven(const std::string& warning) {
    if (file_.unproven && file_.build_id.empty() && file_.warning.empty()) file_.warning = warning;
  }

  // Makes it missing memory, with the first reason that came up.
  void give_up(const std::string& remedy) {
    file_.runs = RunMap(Run::missing(Range::everything(), difference_.empty()
                                                              ? MissingReason::kFileAbsent
                                                              : MissingReason::kFileChanged));
    file_.warning =
        fmt::format("{}; {}",
                    !difference_.empty()
                        ? difference_
                        : "a mapped file is absent: " + (absence_.empty() ? file_.path : absence_),
                    remedy);
  }

 private:
  SnapshotBuilder& snapshot_;
  FileRecord& file_;
  std::shared_ptr<Leases> leases_;
  bool is_doubtful_ = false;
  std::string difference_;
  std::string absence_;
};

// One search, for the files of one snapshot.
class FileFinder {
 public:
  FileFinder(SnapshotBuilder& snapshot, const FileSearch& search, OpenByName member,
             ContainerRecord container)
      : snapshot_(snapshot),
        container_(std::move(container)),
        own_(std::move(member), search.criu_images, container_, sought_paths(snapshot),
             search.scratch_directory),
        sysroots_(sysroots_of(search)),
        image_(image_search(snapshot, search), container_, snapshot.warnings),
        debuginfod_(search.progress) {}

  void find(size_t index) {
    FileRecord& file = snapshot_.files[index];
    Attempt attempt(snapshot_, file, programs_.contains(index) ? nullptr : leases_);
    ContainerFiles::Place place;
    if (file.path.starts_with('/') && file.path.find('\0') == std::string::npos) {
      place = own_.place_of(file.path);
      look_in_container(attempt);
      look_in_sysroots(attempt, place);
      if (place.is_in_root && !file.is_found() && image_.is_there()) look_in_image(attempt, index);
      look_on_this_machine(attempt, place);
    }
    attempt.consider([&] { return debuginfod_.find(file.build_id, snapshot_.warnings); });
    if (written_.contains(index)) {
      attempt.warn_if_unproven(
          fmt::format("the process could write to {}, so the file that was found may be older or "
                      "newer than its memory",
                      file.path));
    }
    if (file.is_found()) return;
    attempt.give_up(
        place.is_in_root && !container_.image.empty() && !image_.is_there()
            ? image_.remedy()
            : fmt::format("{} a root that has the right one", describe(Remedy::kGiveSysroot)));
  }

 private:
  // What the container wrote or deleted hides its image's file, even if it is no longer right.
  void look_in_container(Attempt& attempt) {
    bool hides = true;  // Also if that cannot be read.
    attempt.consider([&]() -> std::optional<Candidate> {
      const std::shared_ptr<const Blob> blob = own_.find(attempt.file().path);
      if (blob) return Candidate{.blob = blob};
      hides = own_.was_deleted(attempt.file().path);
      return std::nullopt;
    });
    if (hides) attempt.doubt_the_rest();
  }

  void look_in_sysroots(Attempt& attempt, const ContainerFiles::Place& place) const {
    if (attempt.file().is_found()) return;
    std::optional<size_t> innermost;
    for (const Sysroot& root : sysroots_) {
      const std::optional<std::string> rest = path_below(root.mount_point, attempt.file().path);
      if (!rest) continue;
      // A mount hides what is below it.
      if (innermost && root.mount_point.size() < *innermost) attempt.doubt_the_rest();
      innermost = root.mount_point.size();
      attempt.consider([&] { return Candidate{resolve_under(root.directory, *rest)}; });
      if (!attempt.file().is_found()) continue;
      if (root.mount_point.empty() && !place.is_in_root) {
        attempt.warn_if_unproven(fmt::format(
            "{} was on a mount of the container's, so the file in {} is wrong if it is the image's",
            attempt.file().path, root.directory));
      }
      return;
    }
    if (innermost.value_or(0) > 0) attempt.doubt_the_rest();
  }

  void look_in_image(Attempt& attempt, size_t index) {
    // Podman can leave a file that was changed in place out of the container's own.
    if (written_.contains(index)) attempt.doubt_the_rest();
    attempt.consider([&] { return std::optional(image_.find(attempt.file().path)); });
  }

  void look_on_this_machine(Attempt& attempt, const ContainerFiles::Place& place) {
    // A whole root stands for this machine.
    if (!sysroots_.empty() && sysroots_.back().mount_point.empty()) return;
    if (!place.host_root.empty()) {
      attempt.consider([&] {
        return Candidate{.path = resolve_under(place.host_root, place.below_host_root),
                         .is_in_place = true};
      });
    }
    const bool is_other_system =
        !place.host_root.empty() || !container_.image.empty() || image_.is_there();
    if (is_other_system) attempt.doubt_the_rest();
    attempt.consider(
        [&] { return Candidate{.path = attempt.file().path, .is_in_place = !is_other_system}; });
  }

  SnapshotBuilder& snapshot_;
  std::set<size_t> programs_ = loaded_programs(snapshot_);
  std::set<size_t> written_ = files_written(snapshot_);
  ContainerRecord container_;
  ContainerFiles own_;
  std::vector<Sysroot> sysroots_;
  ImageFiles image_;
  Debuginfod debuginfod_;
  std::shared_ptr<Leases> leases_ = std::make_shared<Leases>();
};

}  // namespace

std::optional<Container> find_mapped_files(SnapshotBuilder& snapshot, const FileSearch& search) {
  OpenByName member;
  std::optional<ContainerRecord> container;
  try {
    member = engines_files(snapshot, search.bundle);
    container = read_container_record(member, snapshot.warnings);
  } catch (const Error& error) {
    // Memory may be whole even so.
    if (error.code() != ErrorCode::kMissingMemory && error.code() != ErrorCode::kCorrupt) throw;
    snapshot.warnings.push_back(fmt::format("the container is not known: {}", error.what()));
    member = no_member;
  }
  FileFinder finder(snapshot, search, std::move(member), container.value_or(ContainerRecord()));
  const std::set<size_t> used = files_in_use(snapshot);
  for (size_t i = 0; i < snapshot.files.size(); ++i) {
    FileRecord& file = snapshot.files[i];
    if (is_sought(file))
      file.evidence.unstable ? SnapshotBuilder::do_without_unstable_file(file) : finder.find(i);
    if (!used.contains(i) && file.build_id.empty()) file.unproven = false;
  }
  return container;
}

}  // namespace memimg
