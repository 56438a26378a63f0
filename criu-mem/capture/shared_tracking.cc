#include "criu-mem/capture/shared_tracking.h"

#include <sys/syscall.h>
#include <unistd.h>

#include "criu-mem/capture/freezing/registers.h"
#include "criu-mem/capture/kernel/kernel_abi.h"
#include "criu-mem/capture/native/native.h"

namespace memimg {
namespace {

// The page set that a snapshot has for the file behind a view.
std::string page_set_behind(const SharedObject::View& view, const std::vector<AddressSpace>& spaces,
                            const SnapshotBuilder& data) {
  const auto space = std::ranges::find(spaces, view.pid,
                                       [](const AddressSpace& each) { return each.process.pid; });
  const std::optional<size_t> file =
      overlapping(data.processes[space - spaces.begin()].mappings, view.area.range).front().file;
  return file ? data.files[*file].page_set : "";
}

// The kernel cannot put a guard region in place of a mark in shared memory, and tries for ever. So
// a thread that is found trying has the marks taken out of its way.
void make_way_for_guards(const FrozenProcess& process, Tracker& tracker) {
  for (const FrozenThread& thread : process.threads) {
    if (machine_of(thread.registers) != kNative.own.machine) continue;
    const auto word = [&](size_t index) {
      return load<uint64_t>(thread.registers.front().contents,
                            kNative.call_slots.at(index) * sizeof(uint64_t));
    };
    if (word(0) == SYS_madvise && word(3) == kernel::kAdviseInstallGuard)
      tracker.disarm_shared(Range::of(Address(word(1)), round_up(word(2), getpagesize())));
  }
}

}  // namespace

std::string SharedTracking::obstacle_to(const SharedObject& object) const {
  // Arming gives each view page tables for all of the object, 0.2% of its size.
  constexpr uint64_t kMostViews = 32;
  uint64_t mapped_bytes = 0;
  for (const auto& [pid, area] : object.views) {
    const auto process = processes_.find(pid);
    if (process == processes_.end() ||
        process->second.tracker().kind() != TrackerKind::kUserfaultfd)
      return fmt::format("process {} maps it and has no userfaultfd tracker", pid);
    if (area.has(Mapping::kHugetlb)) return "it is in hugetlb pages";
    if (!area.revision || !state_.mapping_log.listen())
      return "only root, on a kernel with BTF and perf events, can tell who else writes to it";
    if (area.writers != object.views.size()) return "a process that is not in the dump maps it";
    mapped_bytes += area.range.size();
  }
  // A pin outlasts the mapping that it was taken through.
  for (const auto& [pid, process] : processes_) {
    if (process.may_pin_pages()) return fmt::format("process {} may have pinned its pages", pid);
  }
  if (mapped_bytes > kMostViews * object.captured.bytes())
    return fmt::format("it is mapped over {} times, and tracking adds page tables to each",
                       kMostViews);
  return {};
}

uint64_t SharedTracking::follow(const Spaces& spaces) {
  waiting_.clear();
  obstacles_.clear();
  for (const AddressSpace& space : spaces) {
    const auto process = processes_.find(space.process.pid);
    if (process != processes_.end() &&
        process->second.tracker().kind() == TrackerKind::kUserfaultfd)
      make_way_for_guards(space.process, process->second.tracker());
  }
  const std::optional<MappingLog::Files> newly_mapped = state_.mapping_log.take_written_files();
  // A thread that has not stopped may be in the middle of anything.
  const bool is_known = newly_mapped && std::ranges::all_of(spaces, [](const AddressSpace& space) {
                          return space.process.unstopped.empty();
                        });
  std::set<std::string> named;
  std::set<std::string> undisturbed;
  uint64_t waiting_bytes = 0;
  for (SharedObject& object : surveyor_.large_objects(spaces)) {
    const Area& area = object.views.front().area;
    const auto tracked = objects_.find(object.page_set());
    if (!named.insert(object.page_set()).second) {
      obstacles_[object.file] = "another object has the same inode number";
    } else if (std::string obstacle = obstacle_to(object); !obstacle.empty()) {
      obstacles_[object.file] = std::move(obstacle);
    } else if (tracked != objects_.end() && is_known &&
               !newly_mapped->contains({area.device, area.inode}) &&
               tracked->second.follow(object)) {
      undisturbed.insert(tracked->first);
      if (!tracked->second.is_guarded())
        obstacles_[object.file] = "we cannot mark it so as to notice a write through a descriptor";
    } else {
      waiting_bytes += object.captured.bytes();
      waiting_.push_back(std::move(object));
    }
  }
  std::erase_if(objects_, [&](const auto& entry) { return !undisturbed.contains(entry.first); });
  return waiting_bytes;
}

// The areas are read again. Taking on a view changes its revision, and the writers must be counted
// after the log was emptied, or one could come between the two.
void SharedTracking::begin(const Spaces& spaces) {
  std::set<const LiveFile*> taken_on;
  for (const SharedObject& object : waiting_) {
    if (std::ranges::all_of(object.views, [&](const SharedObject::View& view) {
          return processes_.at(view.pid).tracker().take_on(view.area);
        })) {
      taken_on.insert(object.file);
    }
  }
  if (taken_on.empty()) return;
  Spaces now = spaces;
  for (AddressSpace& space : now) {
    if (space.memory) space.areas = surveyor_.look_again_at(space);
  }
  for (const SharedObject& object : surveyor_.large_objects(now)) {
    if (taken_on.contains(object.file) && obstacle_to(object).empty())
      objects_.try_emplace(object.page_set(), object, processes_, state_);
  }
}

KnownPages SharedTracking::collect_final(Surveyor::Scans& scans) {
  KnownPages known;
  for (auto& [page_set, tracked] : objects_) {
    tracked.collect_final(scans);
    known[tracked.object().file] = tracked.known_pages();
  }
  return known;
}

void SharedTracking::vouch(const Spaces& spaces, const SnapshotBuilder& data, bool was_last_chance,
                           Spooler::UpToDate& up_to_date) {
  for (auto& [page_set, tracked] : objects_) {
    // If two objects had a claim to the name, the other may be about to write to our spool.
    if (page_set_behind(tracked.object().views.front(), spaces, data) != page_set)
      tracked.forget_copy();
    up_to_date[page_set] = tracked.up_to_date();
  }
  for (const SharedObject& object : waiting_) {
    if (was_last_chance)
      obstacles_[object.file] =
          "it was mapped anew, forked or written to without a mapping in every try";
  }
  for (const auto& [file, obstacle] : obstacles_) {
    state_.warnings.push_back(
        fmt::format("the shared memory {} is compared during the freeze, because {}",
                    file->description.path, obstacle));
  }
}

}  // namespace memimg
