#include "criu-mem/capture/target.h"

#include "criu-mem/capture/survey/describe.h"
#include "criu-mem/capture/tracking/audit.h"

namespace memimg {
namespace {

// A freeze that finds more new address space than this is given up, to copy that while running.
constexpr uint64_t kNewBytesInFreeze = 32 * kMiB;
constexpr int kMostFreezes = 3;
// Passes end when one finds this little, stops shrinking, or is the last.
constexpr uint64_t kFewBytes = 256 * kKiB;
constexpr int kMostPasses = 8;

class ThroughTracker final : public Backing {
 public:
  ThroughTracker(Tracker& tracker, const TargetMemory& memory)
      : tracker_(tracker), memory_(memory) {}

  void read(std::span<const Transfer> transfers) const override {
    tracker_.read(memory_, transfers);
  }

 private:
  Tracker& tracker_;
  const TargetMemory& memory_;
};

}  // namespace

Target::Target(int pid, const CaptureOptions& options, Use use)
    : pid_(check_target(pid)), options_(options), use_(use), surveyor_(pid_, options) {
  attach();
}

Target::~Target() { detach(); }

void Target::detach() {
  // A gentle finish takes a freeze, which would wait for a stuck thread all over again.
  const bool can_freeze = !tracer_ || tracer_->stuck_threads().empty();
  tracer_.reset();
  for (auto& [pid, tracked] : tracked_) {
    try {
      if (can_freeze && tracked.memory->is_current())
        longest_freeze_ = std::max(longest_freeze_, tracked.tracker->finish(options_.timeout));
    } catch (const std::exception&) {
      // Closing the tracker does the same, less gently.
    }
  }
  tracked_.clear();
  surveyor_.finish();
}

void Target::abandon_capture() {
  if (tracer_ && !options_.partial) stuck_threads_ = tracer_->stuck_threads();
  start_afresh();
  try {
    // A thread that is held at its fatal signal stays there for another try.
    if (fatal_signal() != 0) return release();
  } catch (const Error&) {
    // Then it has to go too.
  }
  detach();
}

void Target::start_afresh() {
  for (auto& [pid, tracked] : tracked_) tracked.up_to_date = {};
}

std::optional<TrackerKind> Target::slowest_tracker() const {
  std::optional<TrackerKind> slowest;
  for (const auto& [pid, tracked] : tracked_)
    slowest = std::max(slowest, std::optional(tracked.tracker->kind()));
  return slowest;
}

void Target::attach() {
  tracer_.reset();
  tracer_ =
      std::make_shared<Tracer>(pid_, options_,
                               use_ == Use::kUntilCrash ? Tracer::Attachment::kUntilFatalSignal
                                                        : Tracer::Attachment::kWhileFrozen,
                               pulse_);
}

// An exec ends threads and moves one to another id, which looks like an exit or a refusal.
std::vector<FrozenProcess> Target::stop() {
  constexpr int kMostTries = 8;
  if (!tracer_) attach();
  tracer_->check_can_stop(std::exchange(stuck_threads_, {}));
  for (int tries = 1;; ++tries) {
    try {
      return tracer_->freeze();
    } catch (const Error& error) {
      const bool like_exec =
          error.code() == ErrorCode::kNotFound || error.code() == ErrorCode::kPermission;
      if (!like_exec || tries == kMostTries || fatal_signal() != 0 || is_gone(pid_)) throw;
    }
    attach();
  }
}

std::vector<AddressSpace> Target::look() {
  const std::vector<FrozenProcess> frozen = stop();
  return surveyor_.look_at(frozen, tracer_);
}

void Target::release() {
  if (tracer_) longest_freeze_ = std::max(longest_freeze_, tracer_->release());
}

std::shared_ptr<SnapshotData> Target::freeze() {
  std::vector<SystemFact> system = describe_system();
  surveyor_.prepare();
  const std::vector<AddressSpace> spaces = look();
  std::shared_ptr<SnapshotData> data = surveyor_.survey(spaces);
  // The page tables of a process that was killed look empty rather than wrong.
  tracer_->check_still_frozen();
  data->system = std::move(system);
  data->pulse = pulse_;
  std::vector<std::shared_ptr<TargetMemory>> memories;
  for (const AddressSpace& space : spaces) {
    if (space.memory) memories.push_back(space.memory);
  }
  data->is_frozen = [memories] { return !memories.front()->is_retired(); };
  data->resume = [self = shared_from_this(), memories, once = std::make_shared<std::once_flag>()] {
    std::call_once(*once, [&] {
      for (const auto& memory : memories) memory->retire();
      self->release();
      self->surveyor_.finish();
    });
  };
  return data;
}

// Returns how much address space is new to the trackers.
uint64_t Target::follow(const std::vector<AddressSpace>& spaces, bool last_chance) {
  std::erase_if(tracked_, [&](const auto& entry) {
    const auto space =
        std::ranges::find(spaces, entry.first, [](const AddressSpace& s) { return s.process.pid; });
    const TrackerKind kind = entry.second.tracker->kind();
    return space == spaces.end() || !space->memory || !entry.second.memory->is_current() ||
           !entry.second.tracker->still_suits(space->areas) ||
           (kind != TrackerKind::kHash && distrusted_.contains(entry.first));
  });
  uint64_t new_bytes = 0;
  for (const AddressSpace& space : spaces) {
    if (!space.memory) continue;
    const int pid = space.process.pid;
    if (!tracked_.contains(pid)) {
      const DescriptorHints hints =
          pid == pid_ && root_hints_ ? *root_hints_ : inspect_descriptors(space.process.live_tid());
      const TrackerRequest request{*tracer_, space.process, space.areas, mapping_log_,
                                   hints.has_userfaultfd};
      auto tracker = distrusted_.contains(pid) ? kHashTracker.make(request)
                                               : make_tracker(request, last_chance, warnings_);
      if (!tracker) {
        new_bytes += kNewBytesInFreeze + 1;
        continue;
      }
      tracked_[pid] = {std::move(tracker), {}, surveyor_.page_set_of(space), 0, {},
                       hints.may_pin_pages};
    }
    Tracked& tracked = tracked_[pid];
    tracked.memory = space.memory;
    tracked.tid = space.process.live_tid();
    tracked.may_pin_pages = tracked.may_pin_pages || shows_pinning(tracked.tid, space.areas);
    std::vector<Area> areas = surveyor_.anonymous_areas(space);
    // Soft-dirty does not see writes to hugetlb pages, and a userfaultfd cannot scan part of one.
    std::erase_if(areas, [](const Area& area) { return area.has(Mapping::kHugetlb); });
    const RangeSet fresh = tracked.tracker->follow(areas);
    tracked.up_to_date = tracked.up_to_date - fresh;
    new_bytes += fresh.bytes();
  }
  return new_bytes;
}

void Target::audit(Chain& chain, const Progress& progress) {
  const ScopedYield yielding;
  for (auto& [pid, tracked] : tracked_) {
    if (tracked.may_pin_pages || tracked.tracker->kind() == TrackerKind::kHash) continue;
    tracked.suspects = find_differing(ThroughTracker(*tracked.tracker, *tracked.memory),
                                      share_to_audit(tracked.up_to_date, audits_),
                                      chain.resolve(tracked.page_set), chain.hasher(), progress);
  }
  ++audits_;
}

// What the tracker says, unless it has been caught out.
PageStates Target::collect(int pid, Tracked& tracked, Tracker::Arm arm, TargetMemory::Pace pace) {
  PageStates states = tracked.tracker->collect(*tracked.memory, arm, pace);
  const RangeSet missed =
      std::exchange(tracked.suspects, {}) & tracked.up_to_date & states.unchanged;
  if (!missed.empty()) {
    distrusted_.insert(pid);
    warnings_.push_back(fmt::format(
        "the {} tracker missed a write to process {} at {}; this checkpoint is right, but up to {} "
        "before it may have stale pages; from now on all its pages are compared during the freeze",
        name(tracked.tracker->kind()), pid, missed.begin()->start, kAuditTurns));
  }
  if (distrusted_.contains(pid)) states.unchanged = {};
  return states;
}

// A page that was pinned as we armed it could be written unseen after we had copied it. So between
// the two, pins that last are looked for, and the rest are outwaited. False if that fails.
bool Target::rule_out_pins(int pid, Tracked& tracked, std::optional<bool> all_stopped) {
  if (tracked.may_pin_pages || tracked.tracker->kind() == TrackerKind::kHash) return true;
  tracked.may_pin_pages = shows_pinning(tracked.tid, read_maps(tracked.tid));
  if (all_stopped) return *all_stopped;
  return tracer_->outwait_system_calls(pid, threads_that_may_hold_pins(pid));
}

// Returns how much it found to copy.
uint64_t Target::copy_pass(Spooler& spooler, bool is_first, const Progress& progress) {
  const bool frozen = std::ranges::any_of(
      tracked_, [](const auto& entry) { return entry.second.tracker->needs_freeze_to_collect(); });
  std::optional<bool> all_stopped;
  if (frozen)
    all_stopped = std::ranges::all_of(
        stop(), [](const FrozenProcess& process) { return process.unstopped.empty(); });
  std::map<int, RangeSet> stale;
  uint64_t bytes = 0;
  for (auto& [pid, tracked] : tracked_) {
    try {
      const PageStates states =
          collect(pid, tracked, Tracker::Arm::kYes,
                  frozen ? TargetMemory::Pace::kAllCores : TargetMemory::Pace::kGentle);
      tracked.up_to_date = tracked.up_to_date & states.unchanged;
      RangeSet ranges = states.own - tracked.up_to_date;
      if (!ranges.empty() && !rule_out_pins(pid, tracked, all_stopped)) continue;
      bytes += ranges.bytes();
      stale[pid] = std::move(ranges);
    } catch (const Error&) {
      // It has exited or called exec, or someone else traces it; the next freeze finds out which.
      tracked.up_to_date = {};
    }
  }
  if (frozen) release();
  if (is_first) look_for_pinned_pages();

  const ScopedYield yielding;
  Meter meter(progress, bytes);
  for (const auto& [pid, ranges] : stale) {
    Tracked& tracked = tracked_[pid];
    const ThroughTracker memory(*tracked.tracker, *tracked.memory);
    const RunMap source(Run::stored(Range::everything(), memory, 0));
    tracked.up_to_date =
        tracked.up_to_date |
        spooler.spool(tracked.page_set).update(source, ranges, Spool::OnFault::kSkip, meter);
  }
  return bytes;
}

void Target::look_for_pinned_pages() {
  for (auto& [pid, tracked] : tracked_) {
    tracked.may_pin_pages = tracked.may_pin_pages || inspect_descriptors(tracked.tid).may_pin_pages;
  }
}

void Target::copy_while_running(Spooler& spooler, const Progress& progress) {
  uint64_t before = UINT64_MAX;
  for (int pass = 1; pass <= kMostPasses && fatal_signal() == 0; ++pass) {
    const uint64_t bytes = copy_pass(spooler, pass == 1, progress);
    if (bytes <= kFewBytes || bytes > before / 4 * 3 || slowest_tracker() == TrackerKind::kHash)
      break;
    before = bytes;
  }
}

// Nothing tracks these, so the freeze compares them all; but it then has little to write.
void Target::copy_shared_objects(const std::vector<AddressSpace>& spaces, Spooler& spooler,
                                 const Progress& progress) {
  std::shared_ptr<SnapshotData> data;
  try {
    data = surveyor_.survey_files(spaces);
  } catch (const Error&) {
    return;  // A process has gone since it was listed.
  }
  const ScopedYield yielding;
  Meter meter(progress, stored_bytes(*data));
  for (const FileContents& file : data->contents) {
    if (file.page_set.empty()) continue;
    spooler.spool(file.page_set)
        .update(file.runs, file.runs.ranges(ExtentKind::kStored), Spool::OnFault::kSkip, meter);
  }
}

std::shared_ptr<SnapshotData> Target::copy_the_rest(const std::vector<AddressSpace>& spaces,
                                                    Spooler& spooler, const Progress& progress) {
  std::vector<Surveyor::Scanned> scanned(spaces.size());
  std::vector<RangeSet> up_to_date(spaces.size());
  for (size_t i = 0; i < spaces.size(); ++i) {
    const auto found = tracked_.find(spaces[i].process.pid);
    if (found == tracked_.end()) continue;
    Tracked& tracked = found->second;
    const Tracker::Arm arm = use_ == Use::kOnce ? Tracker::Arm::kNo : Tracker::Arm::kYes;
    scanned[i] = {tracked.tracker->followed(),
                  collect(found->first, tracked, arm, TargetMemory::Pace::kAllCores)};
    // A device writes to a pinned page without a fault, so no tracker sees it.
    if (!tracked.may_pin_pages && spaces[i].process.unstopped.empty())
      up_to_date[i] = tracked.up_to_date & scanned[i].states.unchanged;
    scanned[i].states.unchanged = up_to_date[i];
  }
  std::shared_ptr<SnapshotData> data = surveyor_.survey(spaces, scanned);
  data->resume = [this] { release(); };
  spooler.absorb(*data, up_to_date, progress);
  data->resume = [] {};

  for (size_t i = 0; i < spaces.size(); ++i) {
    const auto found = tracked_.find(spaces[i].process.pid);
    if (found == tracked_.end()) continue;
    found->second.up_to_date =
        !spaces[i].process.unstopped.empty()
            ? RangeSet()
            : scanned[i].states.own - data->memory[i].own.ranges(ExtentKind::kMissing);
    if (found->second.may_pin_pages && found->second.tracker->kind() != TrackerKind::kHash) {
      warnings_.push_back(
          fmt::format("process {} may have pinned pages (asynchronous or direct I/O, AF_XDP or a "
                      "device), so all its pages are compared during the freeze",
                      found->first));
    }
  }
  return data;
}

std::shared_ptr<SnapshotData> Target::copy_live(Spooler& spooler, const Progress& progress) {
  longest_freeze_ = {};
  std::vector<SystemFact> system = describe_system();
  surveyor_.prepare();
  const bool first = tracked_.empty();
  if (first) root_hints_ = inspect_descriptors(pid_);
  for (int freezes = 1;; ++freezes) {
    if (!tracked_.empty()) copy_while_running(spooler, progress);
    const std::vector<AddressSpace> spaces = look();
    const bool last = freezes == kMostFreezes || fatal_signal() != 0;
    const uint64_t new_bytes = follow(spaces, last);
    root_hints_.reset();
    if (last || (new_bytes <= kNewBytesInFreeze && !(first && freezes == 1))) {
      std::shared_ptr<SnapshotData> data = copy_the_rest(spaces, spooler, progress);
      surveyor_.finish();
      captured_signal_ = crash_signal(data->processes[0]);
      data->system = std::move(system);
      data->warnings.insert(data->warnings.end(), warnings_.begin(), warnings_.end());
      warnings_.clear();
      return data;
    }
    release();
    if (freezes == 1) copy_shared_objects(spaces, spooler, progress);
  }
}

}  // namespace memimg
