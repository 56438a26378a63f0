#include "criu-mem/capture/live_capture.h"

namespace memimg {
namespace {

// By the name of the page set.
using PageSets = std::map<std::string, const RunMap*>;

void copy_ahead(const PageSets& sets, Spooler& spooler, const Progress& progress) {
  uint64_t bytes = 0;
  for (const auto& [name, runs] : sets) bytes += runs->ranges(ExtentKind::kStored).bytes();
  Meter meter(progress, bytes);
  const ScopedYield yielding;
  for (const auto& [name, runs] : sets)
    spooler.spool(name).update(*runs, runs->ranges(ExtentKind::kStored), Spool::OnFault::kSkip,
                               meter);
}

}  // namespace

LiveCapture::LiveCapture(int pid, const CaptureOptions& options, Use use)
    : target_(pid, options,
              use == Use::kUntilCrash ? Tracer::Attachment::kUntilFatalSignal
                                      : Tracer::Attachment::kWhileFrozen),
      use_(use) {}

std::shared_ptr<const SnapshotData> LiveCapture::take(Spooler& spooler, FileChoice files,
                                                      const Progress& progress) {
  longest_freeze_ = {};
  target_.surveyor().prepare(files);
  const bool was_tracking = !tracked_.empty();
  if (!was_tracking) root_hints_ = inspect_descriptors(target_.pid());
  if (target_.surveyor().expects_large_objects()) tracking_.mapping_log.listen();

  SnapshotBuilder untracked;
  for (int number = 1;; ++number) {
    copy_while_running(std::exchange(untracked, {}), spooler, progress);

    Freeze freeze = target_.freeze();
    const Spaces spaces = target_.look_at(freeze);
    FreezeFindings findings = follow_mappings(spaces, number);
    findings.has_copied = was_tracking || number > 1;
    const bool is_final = should_finish(findings, is_dying());
    if (!is_final || use_ != Use::kOnce) shared_.begin(spaces);
    if (is_final) {
      return finish(std::move(freeze), spaces, is_last_chance(number, /*is_dying=*/false), spooler,
                    progress);
    }
    release(std::move(freeze));

    if (number == 1) untracked = survey_untracked(spaces);
  }
}

void LiveCapture::copy_while_running(const SnapshotBuilder& untracked, Spooler& spooler,
                                     const Progress& progress) {
  copy_untracked_objects(untracked, spooler, progress);
  const bool all_vouch = std::ranges::all_of(
      tracked_, [](const auto& entry) { return entry.second.tracker().vouches(); });
  std::vector<uint64_t> found;
  while (!tracked_.empty() && !is_dying() && is_worth_another_pass(found, all_vouch)) {
    found.push_back(make_pass(found.empty(), spooler, progress));
    // Not sooner: a spool can be sorted in place only if it starts with the bulk of its pages.
    if (found.size() == 1) copy_private_file_pages(untracked, spooler, progress);
  }
}

// Arms every tracker, and then outwaits the system calls that may have pinned what is stale.
void LiveCapture::arm_all() {
  bool is_shared_stale = false;
  for (auto& [page_set, object] : shared_.objects()) {
    object.arm();
    is_shared_stale = is_shared_stale || !object.stale().empty();
  }
  std::optional<Freeze> freeze;
  if (std::ranges::any_of(tracked_, [](const auto& entry) {
        return entry.second.tracker().needs_freeze_to_collect();
      }))
    freeze.emplace(target_.freeze());
  for (auto& [pid, process] : tracked_) {
    process.arm(freeze ? TargetMemory::Pace::kAllCores : TargetMemory::Pace::kGentle);
    if (process.stale().empty() && !is_shared_stale) continue;
    if (process.outwait_pins(target_.tracer(), freeze ? &*freeze : nullptr)) continue;
    for (auto& [page_set, object] : shared_.objects()) object.skip_pass();
  }
  if (freeze) release(std::move(*freeze));
}

// Returns how much it found to copy.
uint64_t LiveCapture::make_pass(bool is_first, Spooler& spooler, const Progress& progress) {
  arm_all();
  const ScopedYield yielding;
  uint64_t bytes = 0;
  for (auto& [pid, process] : tracked_) {
    if (is_first) process.inspect_for_pins();
    process.find_pinned();
    bytes += process.stale().bytes();
  }
  for (auto& [page_set, object] : shared_.objects()) bytes += object.stale().bytes();

  Meter meter(progress, bytes);
  for (auto& [pid, process] : tracked_) process.copy(spooler.spool(process.page_set()), meter);
  for (auto& [page_set, object] : shared_.objects()) object.copy(spooler.spool(page_set), meter);
  return bytes;
}

// Gives each process a tracker, and tells each tracker of its process's mappings.
FreezeFindings LiveCapture::follow_mappings(const Spaces& spaces, int freeze_number) {
  std::erase_if(tracked_, [&](const auto& entry) {
    const auto space = std::ranges::find(spaces, entry.first,
                                         [](const AddressSpace& each) { return each.process.pid; });
    return space == spaces.end() || !space->memory || !entry.second.can_go_on(space->areas);
  });
  FreezeFindings findings{.number = freeze_number};
  slowest_tracker_.reset();
  for (const AddressSpace& space : spaces) {
    if (!space.memory) continue;
    TrackedProcess* process = find_tracked(space);
    if (process == nullptr)
      process = begin_tracking(space, is_last_chance(freeze_number, is_dying()));
    if (process == nullptr) {
      findings.lacks_tracker = true;
      continue;
    }
    findings.new_bytes += process->follow(space.process.live_tid(), space.memory, space.areas,
                                          target_.surveyor().anonymous_areas(space));
    const TrackerKind kind = process->tracker().kind();
    slowest_tracker_ = slower_of(kind, slowest_tracker_.value_or(kind));
  }
  root_hints_.reset();
  findings.new_bytes += shared_.follow(spaces);
  return findings;
}

TrackedProcess* LiveCapture::find_tracked(const AddressSpace& space) {
  const auto found = tracked_.find(space.process.pid);
  return found == tracked_.end() ? nullptr : &found->second;
}

// Null if a later freeze might get a better tracker.
TrackedProcess* LiveCapture::begin_tracking(const AddressSpace& space, bool last_chance) {
  const int pid = space.process.pid;
  const DescriptorHints hints = pid == target_.pid() && root_hints_
                                    ? *root_hints_
                                    : inspect_descriptors(space.process.live_tid());
  const TrackerRequest request{target_.tracer(), space.process, space.areas, tracking_.mapping_log,
                               hints.has_userfaultfd};
  std::unique_ptr<Tracker> tracker = tracking_.distrusted.contains(pid)
                                         ? kHashTracker.make(request)
                                         : make_tracker(request, last_chance, tracking_.warnings);
  if (!tracker) return nullptr;
  return &tracked_
              .try_emplace(pid, pid, target_.surveyor().page_set_of(space), std::move(tracker),
                           hints.may_pin_pages, tracking_)
              .first->second;
}

// What no tracker follows. The freeze compares all of it, but after a copy it has little to write.
SnapshotBuilder LiveCapture::survey_untracked(const Spaces& spaces) {
  try {
    return target_.surveyor().survey_files(spaces);
  } catch (const Error&) {
    return {};  // A process has gone since it was listed.
  }
}

void LiveCapture::copy_untracked_objects(const SnapshotBuilder& untracked, Spooler& spooler,
                                         const Progress& progress) {
  PageSets sets;
  for (const FileRecord& file : untracked.files) {
    if (!file.page_set.empty() && !shared_.objects().contains(file.page_set))
      sets[file.page_set] = &file.runs;
  }
  copy_ahead(sets, spooler, progress);
}

void LiveCapture::copy_private_file_pages(const SnapshotBuilder& untracked, Spooler& spooler,
                                          const Progress& progress) {
  PageSets sets;
  for (const ProcessRecord& process : untracked.processes) {
    if (const auto tracked = tracked_.find(process.host_pid); tracked != tracked_.end())
      sets[tracked->second.page_set()] = &process.own;
  }
  copy_ahead(sets, spooler, progress);
}

// Copies what is not up to date, and ends the freeze.
std::shared_ptr<const SnapshotData> LiveCapture::finish(Freeze freeze, const Spaces& spaces,
                                                        bool was_last_chance, Spooler& spooler,
                                                        const Progress& progress) {
  const Tracker::Arm arm = use_ == Use::kOnce ? Tracker::Arm::kNo : Tracker::Arm::kYes;
  Surveyor::Scans scans;
  Spooler::UpToDate up_to_date;
  for (const AddressSpace& space : spaces) {
    TrackedProcess* process = find_tracked(space);
    if (process == nullptr) continue;
    Surveyor::Scanned& scan = scans[space.process.pid] = {
        process->tracker().followed(), process->collect_final(space.process, arm)};
    up_to_date[process->page_set()] = scan.states.unchanged;
  }
  const KnownPages known = shared_.collect_final(scans);
  SnapshotBuilder data = target_.surveyor().survey(spaces, scans, known);
  shared_.vouch(spaces, data, was_last_chance, up_to_date);
  spooler.copy(data, up_to_date, progress);
  release(std::move(freeze));

  spooler.redirect(data);
  for (size_t i = 0; i < spaces.size(); ++i) {
    const FrozenProcess& frozen = spaces[i].process;
    if (TrackedProcess* process = find_tracked(spaces[i]))
      process->note_captured(frozen, scans[frozen.pid].states.own -
                                         data.processes[i].own.ranges(ExtentKind::kMissing));
  }
  captured_signal_ = crash_signal(data.processes[0]);
  std::ranges::move(std::exchange(tracking_.warnings, {}), std::back_inserter(data.warnings));
  // Not beside whatever comes next: the tear-down makes the target wait, and then it needs a core
  // at once.
  if (use_ == Use::kOnce) detach();
  return std::move(data).build();
}

void LiveCapture::release(Freeze freeze) {
  longest_freeze_ = std::max(longest_freeze_, std::move(freeze).release());
}

void LiveCapture::abandon() {
  target_.remember_stuck_threads();
  start_afresh();
  // A thread that is held at its fatal signal stays there for another try.
  if (!is_dying()) detach();
}

void LiveCapture::audit(const std::function<const RunMap&(const std::string&)>& stored,
                        const PageHasher& hasher, const Progress& progress) {
  const ScopedYield yielding;
  for (auto& [pid, process] : tracked_)
    process.audit(stored(process.page_set()), hasher, audits_, progress);
  for (auto& [page_set, object] : shared_.objects())
    object.audit(stored(page_set), hasher, audits_, progress);
  ++audits_;
}

void LiveCapture::start_afresh() {
  for (auto& [pid, process] : tracked_) process.forget_copy();
  for (auto& [page_set, object] : shared_.objects()) object.forget_copy();
}

void LiveCapture::detach() {
  shared_.objects().clear();
  // A gentle finish takes a freeze, which would wait for a stuck thread all over again.
  if (target_.detach()) {
    for (auto& [pid, process] : tracked_)
      longest_freeze_ = std::max(longest_freeze_, process.finish(target_.options().timeout));
  }
  tracked_.clear();
}

}  // namespace memimg
