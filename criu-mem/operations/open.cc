#include "criu-mem/operations/open.h"

#include <unistd.h>

#include "criu-mem/capture/target.h"
#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/elf/core_reader.h"
#include "criu-mem/files/container_files.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/operations/on_store.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string scratch_parent(const OpenOptions& options) {
  return options.scratch_directory.empty() ? temporary_directory() : options.scratch_directory;
}

// While the target is frozen, even a file that it keeps changing has what it sees.
std::shared_ptr<SnapshotData> copy_range(const std::shared_ptr<SnapshotData>& data, Range range,
                                         const std::string& scratch_directory) {
  std::map<size_t, RunMap> without_file;
  for (size_t i = 0; data->is_frozen() && i < data->contents.size(); ++i) {
    const FileContents& file = data->contents[i];
    if (!file.while_frozen) continue;
    without_file[i] = file.runs;
    std::erase(data->warnings, file.warning);
    use_file_on_disk(*data, i, file.while_frozen);
  }
  data->compose();
  auto part =
      excerpt(data, std::vector(data->processes.size(), RangeSet(range)), scratch_directory);
  data->resume();
  for (auto& [i, runs] : without_file) {
    part->contents[i].runs = std::move(runs);
    part->contents[i].found_at.clear();
  }
  part->compose();
  return part;
}

std::shared_ptr<SnapshotData> open_process(int pid, const OpenOptions& options) {
  const auto target = std::make_shared<Target>(pid, options.capture);
  const Pulse::Scope at_work(target->pulse());
  Mirror mirror(scratch_parent(options), getpagesize());
  const std::shared_ptr<SnapshotData> data =
      options.capture.live ? target->copy_live(mirror, options.progress) : target->freeze();
  if (options.copy && !options.capture.live) mirror.absorb(*data, {}, options.progress);
  if (options.capture.live) {
    target->detach();
    data->longest_freeze = [length = target->longest_freeze()] { return length; };
  } else {
    data->longest_freeze = [target] { return target->longest_freeze(); };
  }
  if (options.copy_only) return copy_range(data, *options.copy_only, options.scratch_directory);
  data->compose();
  return data;
}

std::shared_ptr<SnapshotData> open_checkpoint(const Source& source, const OpenOptions& options) {
  const std::shared_ptr<SnapshotData> data =
      read_checkpoint(open_chain(local_store(), source.directory,
                                 options.salvage ? Chain::Access::kSalvage : Chain::Access::kRead));
  if (source.unpacked.scratch) {
    data->owners.push_back(source.unpacked.scratch);
    data->unpacked_in = source.unpacked.scratch->path();
  }
  std::set<std::string> paths;
  for (const MappedFile& file : data->files) paths.insert(file.path);
  const ContainerFiles saved =
      unpack_container_files(source.directory, source.unpacked, paths, scratch_parent(options));
  data->owners.push_back(saved.scratch);
  complete_checkpoint(*data, {options.sysroot, saved.copies}, options.salvage, options.progress);
  return data;
}

}  // namespace

Source locate_source(const std::string& source, const OpenOptions& options) {
  Source located;
  const auto status = source == "-" ? std::nullopt : status_of(source);
  const int error_number = errno;
  if (!status) located.pid = parse_number<int>(source);
  if (const auto in_proc = between(source, "/proc/", "")) located.pid = parse_number<int>(*in_proc);
  if (located.pid) return located;
  if (!status && source != "-") throw system_error(error_number, "cannot open " + source);
  if (status && S_ISDIR(status->st_mode)) {
    located.directory = source;
    return located;
  }

  File input = source == "-" ? File::duplicate(STDIN_FILENO, "standard input") : File::open(source);
  if (S_ISREG(input.status().st_mode) && has_elf_magic(reader_of(input)(0, SELFMAG))) {
    located.unpacked.core = std::move(input);
  } else if (source.ends_with(".img") &&
             Level::looks_like_one(*local_store(), directory_of(source))) {
    fail(ErrorCode::kInvalidArgument, "{} is one image of a checkpoint; give its directory, {}",
         source, directory_of(source));
  } else {
    located.unpacked = unpack(input, scratch_parent(options), options.progress);
    located.directory = located.unpacked.checkpoint;
  }
  return located;
}

std::shared_ptr<SnapshotData> open_source(const Source& source, const OpenOptions& options) {
  if (source.pid) return open_process(*source.pid, options);
  if (!source.directory.empty()) return open_checkpoint(source, options);
  return read_core(source.unpacked.core, options.sysroot);
}

Snapshot Snapshot::open(const std::string& source, const OpenOptions& options) {
  return Snapshot(open_source(locate_source(source, options), options));
}

}  // namespace memimg
