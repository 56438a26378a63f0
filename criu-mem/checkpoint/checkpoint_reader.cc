#include "criu-mem/checkpoint/checkpoint_reader.h"

#include <elf.h>

#include <set>

#include "criu-mem/checkpoint/criu_constants.h"
#include "criu-mem/checkpoint/criu_registers.h"
#include "criu-mem/checkpoint/file_table.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/model/unstopped.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kTreeImage = "pstree.img";

std::string raw_auxv(const pb::AddressSpace& space) {
  std::string auxv;
  for (const uint64_t word : space.auxv()) append(auxv, word);
  return auxv;
}

// CRIU records it nowhere. A dump has it in the auxiliary vector; a pre-dump only implies it.
uint64_t infer_page_size(const Level& level) {
  for (const std::string& name : level.image_names()) {
    if (!between(name, "mm-", ".img")) continue;
    const std::string auxv =
        raw_auxv(level.open(name, Magic::kAddressSpace).expect<pb::AddressSpace>());
    for (const uint64_t word_size : {8, 4}) {
      const uint64_t size = Abi{.word_size = word_size}.auxv_value(auxv, AT_PAGESZ).value_or(0);
      if (limits::is_page_size(size)) return size;
    }
  }
  for (const std::string& page_set : level.page_sets()) {
    for (uint64_t size = limits::kMinPageSize; size <= limits::kMaxPageSize; size *= 2) {
      try {
        const Pagemap map =
            parse_pagemap(level.open(names::pagemap(page_set), Magic::kPagemap), size);
        const std::shared_ptr<const Blob> pages = level.find_pages(map.pages_id);
        if (pages && pages->size() > 0 && map.file_bytes() == pages->size()) return size;
      } catch (const Error&) {
        // Not this size.
      }
    }
  }
  return limits::kMinPageSize;
}

[[noreturn]] void fail_with_hint(const Store& store, const std::string& directory) {
  std::string found;
  for (const std::string& name : store.list(directory)) {
    if (name.starts_with('.') || !Level::looks_like_one(store, join_path(directory, name)))
      continue;
    if (found != "latest" && found != "checkpoint" &&
        (name.size() >= found.size() || name == "latest"))
      found = name;
  }
  if (found.empty())
    fail(ErrorCode::kNotFound, "{} is not a checkpoint: it has no {}", directory,
         names::kInventory);
  fail(ErrorCode::kNotFound, "{0} is not a checkpoint, but holds some; try {0}/{1}", directory,
       found);
}

Thread read_thread(int tid, const pb::Task& task, const Process& process) {
  const pb::ThreadState& state = task.thread();
  Thread thread;
  thread.tid = tid;
  thread.name = state.has_exact_name() ? state.exact_name()
                : state.has_name()     ? state.name()
                                       : process.name;
  thread.registers = decode_registers(task);
  thread.siginfo = state.siginfo();
  thread.blocked_signals = state.has_blocked() ? state.blocked() : task.process().blocked();
  thread.pending_signals = state.pending();
  for (const pb::QueuedSignal& queued : state.queued().signals()) {
    const auto number = load<uint32_t>(queued.siginfo(), 0);
    if (number >= 1 && number <= 64) thread.pending_signals |= uint64_t{1} << (number - 1);
  }
  thread.user_us = state.user_us();
  thread.system_us = state.system_us();
  return thread;
}

class CheckpointReader {
 public:
  CheckpointReader(Chain& chain, SnapshotData& data)
      : chain_(chain), level_(chain.level(0)), data_(data) {}

  void read_dump() {
    FileTable files(chain_, data_);
    ImageReader tree = level_.open(kTreeImage, Magic::kTree);
    for (pb::TreeNode node; tree.next(node);) {
      data_.processes.push_back(read_process(node));
      data_.memory.emplace_back();
      if (data_.processes.back().state != ProcessState::kZombie) read_memory(files);
    }
    if (data_.processes.empty()) fail_corrupt(tree.path(), "it lists no process");
    for (const pb::Attachment& attachment : level_.manifest().attachments()) {
      level_.listed(names::pagemap(attachment.page_set()));
      const RangeSet all(Range::of(Address(0), attachment.size()));
      data_.attachments.push_back({{attachment.name(), attachment.size()},
                                   chain_.resolve(attachment.page_set())
                                       .over(RunMap(Run::zero(Range::everything())))
                                       .only(all)});
    }
  }

  // A pre-dump has pages and nothing else, so each stretch of them stands in for a mapping.
  void read_pre_dump() {
    data_.coverage = Coverage::kPagesOnly;
    std::set<int> pids;
    for (const std::string& page_set : level_.page_sets()) {
      if (const auto pid = parse_number<int>(page_set)) pids.insert(*pid);
    }
    if (pids.empty()) fail_corrupt(level_.place(), "it has neither {} nor pages", kTreeImage);
    for (const int pid : pids) {
      Process& process = data_.processes.emplace_back();
      process.pid = pid;
      const RunMap& own = data_.memory.emplace_back().own = chain_.resolve(page_set_of(process));
      for (const Range& range : own.ranges())
        process.mappings.push_back(
            {range, MappingKind::kAnonymous, Mapping::kRead, 0, "[pre-dump]", {}});
    }
  }

 private:
  pb::Task read_task(uint32_t tid) {
    return level_.open(fmt::format("core-{}.img", tid), Magic::kTask).expect<pb::Task>();
  }

  Process read_process(const pb::TreeNode& node) {
    const pb::Task leader = read_task(node.pid());
    const pb::ProcessState& state = leader.process();
    const pb::Credentials& credentials = leader.thread().credentials();
    Process process;
    process.pid = static_cast<int>(node.pid());
    process.parent_pid =
        static_cast<int>(state.has_real_parent() ? state.real_parent() : node.parent());
    process.group = static_cast<int>(node.group());
    process.session = static_cast<int>(node.session());
    process.host_pid = static_cast<int>(state.host_pid());
    process.uid = state.has_uid() ? state.uid() : credentials.uid();
    process.gid = state.has_gid() ? state.gid() : credentials.gid();
    process.name = state.has_exact_name() ? state.exact_name() : state.name();
    process.command_line = state.command_line();
    process.unstopped = read_unstopped(state.unstopped());
    process.machine = decode_machine(leader);
    if (state.state() == criu::kDead) process.state = ProcessState::kZombie;
    if (state.state() == criu::kStopped) process.state = ProcessState::kStopped;
    if (process.pid <= 0 || !pids_.insert(node.pid()).second)
      fail_corrupt(level_.path(kTreeImage), "it lists a bad or repeated pid");
    if (process.state == ProcessState::kZombie) return process;

    for (const uint32_t tid : node.threads()) {
      if (!tids_.insert(tid).second || tids_.size() > limits::kTasks) {
        fail_corrupt(level_.path(kTreeImage), "it lists a thread twice, or over {} of them",
                     limits::kTasks);
      }
      const pb::Task task = tid == node.pid() ? leader : read_task(tid);
      Thread thread = read_thread(static_cast<int>(tid), task, process);
      if (thread.registers.empty() && Abi::find(process.machine) != nullptr)
        continue;  // An exited leader.
      if (process.threads.empty()) process.machine = decode_machine(task);
      process.nice = task.thread().nice();
      process.threads.push_back(std::move(thread));
    }
    return process;
  }

  Mapping read_our_mapping(const pb::Area& area, FileTable& files) {
    if (area.kind() > static_cast<uint32_t>(MappingKind::kDevice))
      fail_corrupt(level_.place(), "a mapping has an unknown kind");
    Mapping mapping{
        {}, static_cast<MappingKind>(area.kind()), area.flags(), area.offset(), area.label(), {}};
    if (!area.has_label())
      mapping.file = files.file(area.has_file_id() ? area.file_id() : area.object_id());
    return mapping;
  }

  Mapping read_criu_mapping(const pb::Area& area, FileTable& files) {
    Mapping mapping;
    mapping.flags = area.protection() & criu::kProtectionMask;
    if (area.mmap_flags() & criu::kMapShared)
      mapping.flags |= Mapping::kShared | Mapping::kWritesThrough;
    if (area.mmap_flags() & criu::kMapGrowsDown) mapping.flags |= Mapping::kGrowsDown;
    if (area.mmap_flags() & criu::kMapHugetlb) mapping.flags |= Mapping::kHugetlb;
    if (area.advice() & criu::kAdviceDontDump) mapping.flags |= Mapping::kDontDump;
    const uint32_t status = area.status();
    if (status & (criu::kVvar | criu::kVsyscall | criu::kSocket | criu::kDevicePlugin)) {
      mapping.kind = MappingKind::kDevice;
      mapping.name = (status & criu::kVvar)       ? "[vvar]"
                     : (status & criu::kVsyscall) ? "[vsyscall]"
                                                  : "";
    } else if (status & criu::kVdso) {
      mapping.kind = MappingKind::kVdso;
      mapping.name = "[vdso]";
    } else if (status & criu::kAioRing) {
      mapping.name = "[aio]";
    } else if (status & criu::kSysV) {
      mapping.file = files.sysv_segment(area.object_id());
    } else if ((status & criu::kFilePrivate) && files.is_dev_zero(area.object_id())) {
      mapping.name = "/dev/zero";
    } else if (status & (criu::kFilePrivate | criu::kFileShared)) {
      mapping.file = files.file(area.object_id());
    } else if (status & criu::kAnonymousShared) {
      mapping.file = files.anonymous_object(area.object_id());
    } else if (status & criu::kHeap) {
      mapping.name = "[heap]";
    }
    if (mapping.file) {
      mapping.kind = data_.files[*mapping.file].kind;
      mapping.offset = area.offset();
    }
    return mapping;
  }

  void read_memory(FileTable& files) {
    Process& process = data_.processes.back();
    ProcessMemory& memory = data_.memory.back();
    const std::string name = fmt::format("mm-{}.img", process.pid);
    auto space = level_.open(name, Magic::kAddressSpace).expect<pb::AddressSpace>();
    ImageReader separate_areas =
        level_.open_list(fmt::format("vmas-{}.img", process.pid), Magic::kAreas);
    for (pb::Area area; separate_areas.next(area);) *space.add_areas() = area;

    const auto range = [](uint64_t start, uint64_t end) {
      return Range{Address(start), Address(end)};
    };
    memory.landmarks = {range(space.code_start(), space.code_end()),
                        range(space.data_start(), space.data_end()),
                        range(space.heap_start(), space.heap_end()),
                        range(space.arguments_start(), space.arguments_end()),
                        range(space.environment_start(), space.environment_end()),
                        Address(space.stack_start())};
    process.auxv = raw_auxv(space);
    if (space.has_coredump_filter()) process.coredump_filter = space.coredump_filter();
    level_.listed(names::pagemap(page_set_of(process)));
    memory.own = chain_.resolve_at(0, page_set_of(process));

    std::vector<Range> guards;
    std::vector<Range> unsaved;
    for (const pb::Area& area : space.areas()) {
      const Range where = range(area.start(), area.end());
      if (area.status() & criu::kGuard) {
        guards.push_back(where);
        continue;
      }
      Mapping mapping =
          area.has_kind() ? read_our_mapping(area, files) : read_criu_mapping(area, files);
      mapping.range = where;
      if (mapping.file) mapping.name = data_.files[*mapping.file].path;
      if (!area.has_kind()) {
        if (mapping.file && !memory.own.in(where).empty()) mapping.flags |= Mapping::kModified;
        if (mapping.name.empty() && where.contains(memory.landmarks.stack))
          mapping.name = "[stack]";
        if (area.mmap_flags() & criu::kMapDroppable) unsaved.push_back(where);
      }
      process.mappings.push_back(std::move(mapping));
    }
    check_mappings(process, level_.path(name));
    if (files.has_file(space.program_id())) process.program = files.file(space.program_id());
    if (!guards.empty())
      memory.own = RunMap::missing(RangeSet(guards), MissingReason::kGuard).over(memory.own);
    if (!unsaved.empty())
      memory.own = memory.own.over(RunMap::missing(RangeSet(unsaved), MissingReason::kNotSaved));
  }

  Chain& chain_;
  const Level& level_;
  SnapshotData& data_;
  std::set<uint32_t> pids_;
  std::set<uint32_t> tids_;
};

template <typename Visit>
void for_each_stored_set(SnapshotData& data, const Visit& visit) {
  for (ProcessMemory& memory : data.memory) visit(memory.own);
  for (FileContents& file : data.contents) visit(file.runs);
  for (StoredAttachment& attachment : data.attachments) visit(attachment.runs);
}

// CRIU's own dedup leaves no record, only holes that read as zeros.
void warn_of_holes(SnapshotData& data) {
  std::map<const PageFile*, std::vector<Range>> needed;
  for_each_stored_set(data, [&](const RunMap& runs) {
    for (const Run& run : runs) {
      if (const auto* file = dynamic_cast<const PageFile*>(run.backing);
          file != nullptr && !file->has_hashes()) {
        needed[file].push_back(Range::of(Address(run.offset), run.range.size()));
      }
    }
  });
  for (auto& [file, offsets] : needed) {
    if (!file->has_holes(RangeSet(std::move(offsets)))) continue;
    data.warnings.push_back(
        fmt::format("{} has holes, which read as zeros; if CRIU deduplicated it, only the newest "
                    "checkpoint of its chain is right",
                    file->path()));
  }
}

}  // namespace

std::shared_ptr<Chain> open_chain(const std::shared_ptr<Store>& store, const std::string& place,
                                  Chain::Access access) {
  store->status(place);
  if (!Level::looks_like_one(*store, place)) fail_with_hint(*store, place);
  return std::make_shared<Chain>(store, place, access, infer_page_size);
}

std::shared_ptr<SnapshotData> read_checkpoint(const std::shared_ptr<Chain>& chain) {
  const Level& level = chain->level(0);
  auto data = std::make_shared<SnapshotData>();

  data->page_size = chain->page_size();
  if (level.manifest().selected()) data->coverage = Coverage::kSelection;
  data->time_ns = level.time_ns();
  data->chain = chain;
  data->owners.push_back(chain);
  for (const pb::Fact& fact : level.manifest().system())
    data->system.push_back({fact.name(), fact.value()});
  CheckpointReader reader(*chain, *data);
  const bool has_tasks = std::ranges::any_of(level.image_names(), [](const std::string& name) {
    return name == kTreeImage || name.starts_with("core-");
  });
  has_tasks ? reader.read_dump() : reader.read_pre_dump();
  warn_of_unstopped(*data);
  return data;
}

void complete_checkpoint(SnapshotData& data, const FileSearch& search, bool salvage,
                         const Progress& progress) {
  if (salvage) {
    Meter meter(progress, stored_bytes(data));
    for_each_stored_set(data, [&](RunMap& runs) {
      runs = RunMap::missing(find_unreadable(runs, data.page_size, meter), MissingReason::kDamaged)
                 .over(runs);
    });
  }
  for (size_t i = 0; i < data.chain->depth(); ++i) {
    if (data.chain->level(i).ours()) continue;
    warn_of_holes(data);
    break;
  }
  find_mapped_files(data, search);
  data.compose();
  for (size_t i = 0; i < data.processes.size(); ++i) {
    if (!data.processes[i].command_line.empty()) continue;
    const Range arguments = data.memory[i].landmarks.arguments;
    data.processes[i].command_line = join_arguments(reader_of(
        data.memory[i].composed, arguments.start)(0, std::min(arguments.size(), 4 * kKiB)));
  }
}

std::vector<ChainLevel> describe_levels(const Chain& chain) {
  std::vector<ChainLevel> levels;
  for (size_t i = 0; i < chain.depth(); ++i) {
    const Level& level = chain.level(i);
    ChainLevel& out = levels.emplace_back();
    out.directory = level.store().label(level.place());
    out.ours = level.ours();
    out.time += std::chrono::duration_cast<std::chrono::system_clock::duration>(
        std::chrono::nanoseconds(level.time_ns()));
    if (level.manifest().has_frozen_ns()) out.frozen.emplace(level.manifest().frozen_ns());
    out.compression = static_cast<Compression>(std::min(level.manifest().compression(), 2U));
    out.pages_stored = level.manifest().pages_stored();
    out.disk_bytes = level.store().used_bytes(level.place());
    for (const std::string& page_set :
         level.ours() ? std::vector<std::string>() : level.page_sets()) {
      const Pagemap map =
          parse_pagemap(level.open(names::pagemap(page_set), Magic::kPagemap), chain.page_size());
      out.pages_stored += map.stored_bytes() / chain.page_size();
      if (map.file_bytes() < map.stored_bytes()) out.compression = Compression::kLz4;
    }
  }
  return levels;
}

}  // namespace memimg
