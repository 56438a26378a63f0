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
  Spooler spooler(scratch_directory_of(options), getpagesize());
  const std::shared_ptr<SnapshotData> data =
      options.capture.live ? target->copy_live(spooler, options.progress) : target->freeze();
  if (options.copy && !options.capture.live) spooler.absorb(*data, {}, options.progress);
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

std::shared_ptr<SnapshotData> open_checkpoint(const StoredCheckpoint& source,
                                              const OpenOptions& options) {
  const std::shared_ptr<SnapshotData> data =
      read_checkpoint(open_chain(source.store, source.place,
                                 options.salvage ? Chain::Access::kSalvage : Chain::Access::kRead));
  std::set<std::string> paths;
  for (const MappedFile& file : data->files) paths.insert(file.path);
  FileSearch search{options.sysroot, {}};
  if (source.bundle) {
    for (const auto& [path, blob] : find_container_files(*source.store, *source.bundle, paths,
                                                         scratch_directory_of(options))) {
      const std::string& copy = search.supplied[path] =
          data->make<ScratchDirectory>(scratch_directory_of(options)).path() + "/copy";
      write_sparse(FileLayout::of(blob), File::open(copy, O_WRONLY | O_CREAT), {});
    }
  }
  complete_checkpoint(*data, search, options.salvage, options.progress);
  return data;
}

}  // namespace

std::shared_ptr<SnapshotData> open_source(const Source& source, const OpenOptions& options) {
  if (const auto* process = std::get_if<RunningProcess>(&source))
    return open_process(process->pid, options);
  if (const auto* checkpoint = std::get_if<StoredCheckpoint>(&source))
    return open_checkpoint(*checkpoint, options);
  return read_core(std::get<ElfCore>(source).file, options.sysroot);
}

Snapshot Snapshot::open(const std::string& source, const OpenOptions& options) {
  return Snapshot(open_source(find_source(source, options), options));
}

}  // namespace memimg
