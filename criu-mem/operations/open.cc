#include "criu-mem/operations/open.h"

#include <unistd.h>

#include "criu-mem/capture/live_capture.h"
#include "criu-mem/checkpoint/chains.h"
#include "criu-mem/checkpoint/checkpoint_reader.h"
#include "criu-mem/checkpoint/flat_layout.h"
#include "criu-mem/elf/core_reader.h"
#include "criu-mem/files/bundle.h"
#include "criu-mem/files/mapped_files.h"
#include "criu-mem/model/excerpt.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"

namespace memimg {
namespace {

// `data`, or as much of it as `options` ask for.
std::shared_ptr<const SnapshotData> part_wanted(const std::shared_ptr<const SnapshotData>& data,
                                                const OpenOptions& options) {
  if (!options.copy_only) return data;
  return excerpt(
      *data, [&](const Process& /*process*/) { return RangeSet(*options.copy_only); },
      scratch_directory_of(options));
}

Snapshot open_live(int pid, const OpenOptions& options) {
  LiveCapture capture(pid, options.capture, LiveCapture::Use::kOnce);
  const Pulse::Scope at_work(capture.target().pulse().get());
  Spooler spooler(scratch_directory_of(options), getpagesize());
  const auto data =
      part_wanted(capture.take(spooler, FileChoice::kWholePrograms, options.progress), options);
  return OpenSnapshot::wrap(data, {SourceKind::kProcess, nullptr,
                                   std::make_shared<TargetHold>(capture.longest_freeze())});
}

Snapshot open_frozen(int pid, const OpenOptions& options) {
  // Trying out its filesystem takes time, which must not be part of the freeze.
  const std::string scratch = scratch_directory_of(options);
  auto target = std::make_unique<Target>(pid, options.capture);
  const std::shared_ptr<Pulse> pulse = target->pulse();
  const Pulse::Scope at_work(pulse.get());
  // What is read within the freeze can come even from a file that the target keeps changing.
  const bool is_brief = options.copy_only && !options.copy;
  auto [freeze, data] =
      target->capture(is_brief ? FileChoice::kEvenUnstable : FileChoice::kWholePrograms);
  const auto hold = std::make_shared<TargetHold>(std::move(target), std::move(freeze));
  if (options.copy) {
    Spooler spooler(scratch, getpagesize());
    spooler.copy(data, {}, options.progress);
    hold->release();
    spooler.redirect(data);
  }
  Snapshot snapshot = OpenSnapshot::wrap(part_wanted(std::move(data).build(), options),
                                         {SourceKind::kProcess, nullptr, hold});
  if (is_brief) hold->release();
  return snapshot;
}

FileSearch search_for(const OpenOptions& options) {
  return {.bundle = std::nullopt,
          .sysroot = options.sysroot,
          .scratch_directory = scratch_directory_of(options),
          .sysroots = options.sysroots,
          .image = options.image,
          .progress = options.progress,
          .remote = options.remote};
}

ListMembers members_of(const Bundle& bundle, const Chain& chain) {
  std::vector<std::string> levels;
  for (size_t i = 0; i < chain.depth(); ++i) levels.push_back(chain.level(i).place());
  const Members which = is_unpacked(*bundle.store) ? Members::kKnown : Members::kAll;
  return [=] { return list_members(bundle, levels, which); };
}

Snapshot open_checkpoint(const StoredCheckpoint& source, const OpenOptions& options) {
  const std::shared_ptr<Chain> chain = open_chain(
      source.store, source.place, options.salvage ? Chain::Access::kSalvage : Chain::Access::kRead);
  SnapshotBuilder read = read_checkpoint(chain, options.progress);
  find_command_lines(read);
  FileSearch search = search_for(options);
  if (source.bundle) search.bundle = {source.store, *source.bundle};
  search.criu_images = {chain->level(0).image_names(), [&](const std::string& name) {
                          return chain->level(0).open_checked(name);
                        }};
  const std::optional<Container> container = find_mapped_files(read, search);
  if (search.bundle && !read.members && is_container(*search.bundle))
    read.members = members_of(*search.bundle, *chain);
  const auto data = std::move(read).build();
  const SourceKind kind = data->coverage() == Coverage::kPagesOnly ? SourceKind::kCriuPreDump
                          : chain->level(0).ours()                 ? SourceKind::kCheckpoint
                                                                   : SourceKind::kCriuDump;
  return OpenSnapshot::wrap(data, {kind, chain, nullptr, container});
}

}  // namespace

Snapshot open_source(const Source& source, const OpenOptions& options) {
  if (const auto* process = std::get_if<RunningProcess>(&source))
    return (options.capture.live ? open_live : open_frozen)(process->pid, options);
  if (const auto* checkpoint = std::get_if<StoredCheckpoint>(&source))
    return open_checkpoint(*checkpoint, options);
  SnapshotBuilder core = read_core(std::get<ElfCore>(source).file, [&](SnapshotBuilder& read) {
    find_mapped_files(read, search_for(options));
  });
  return OpenSnapshot::wrap(std::move(core).build(), {SourceKind::kCore});
}

std::shared_ptr<const SnapshotData> open_restorable(const std::string& name,
                                                    const OpenOptions& options) {
  const Source source = find_source(name, options);
  const auto* checkpoint = std::get_if<StoredCheckpoint>(&source);
  if (checkpoint == nullptr) {
    fail(ErrorCode::kUnsupported, "{} cannot be restored: it is a {}, not a checkpoint; {}", name,
         std::holds_alternative<ElfCore>(source) ? "core" : "running process",
         describe(Remedy::kDumpRestorable));
  }
  SnapshotBuilder read = read_checkpoint(open_chain(checkpoint->store, checkpoint->place));
  const auto* routing = dynamic_cast<const RoutingStore*>(checkpoint->store.get());
  if (const auto why = routing != nullptr ? routing->remote().why_unheld() : std::nullopt)
    read.warnings.push_back("nothing keeps a prune from deleting pages during this restore: " +
                            *why);
  auto data = std::move(read).build();
  require_restorable(*data, name);
  return data;
}

Snapshot Snapshot::open(const std::string& source, const OpenOptions& options) {
  return open_source(find_source(source, options), options);
}

}  // namespace memimg
