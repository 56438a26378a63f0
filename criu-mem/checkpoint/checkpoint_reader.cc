#include "criu-mem/checkpoint/checkpoint_reader.h"

#include <set>

#include "criu-mem/checkpoint/criu_constants.h"
#include "criu-mem/checkpoint/criu_registers.h"
#include "criu-mem/checkpoint/mapping_reader.h"
#include "criu-mem/checkpoint/members.h"
#include "criu-mem/checkpoint/passing_on.h"
#include "criu-mem/checkpoint/salvager.h"
#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/model/unstopped.h"
#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kTreeImage = "pstree.img";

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
    const auto number =
        load<uint32_t>(queued.siginfo(), 0, Abi::of(decode_machine(task)).byte_order);
    if (number >= 1 && number <= 64) thread.pending_signals |= uint64_t{1} << (number - 1);
  }
  thread.user_us = state.user_us();
  thread.system_us = state.system_us();
  return thread;
}

// The source that turns a level's images into records.
class CheckpointReader {
 public:
  CheckpointReader(Chain& chain, SnapshotBuilder& data)
      : chain_(chain), level_(chain.level(0)), data_(data) {}

  void read_dump() {
    const auto pages_of = [this](const std::string& page_set) { return chain_.resolve(page_set); };
    std::optional<FileTable> files;
    ImageReader tree = level_.open(kTreeImage, Magic::kTree);
    for (pb::TreeNode node; tree.next(node);) {
      const Process& process = data_.processes.emplace_back(read_process(node));
      if (!files) files.emplace(level_, pages_of, data_, Abi::of(process.machine).byte_order);
      if (process.state != ProcessState::kZombie) read_memory(*files);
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
      ProcessRecord& process = data_.processes.emplace_back();
      process.pid = pid;
      process.own = chain_.resolve(page_set_of(process));
      for (const Range& range : process.own.ranges())
        process.mappings.push_back(
            {range, MappingKind::kAnonymous, Mapping::kRead, 0, "[pre-dump]", {}});
    }
  }

 private:
  pb::Task read_task(uint32_t tid) {
    return level_.open(fmt::format("core-{}.img", tid), Magic::kTask).expect<pb::Task>();
  }

  // Nothing if its image is lost, and the rest is to be salvaged.
  std::optional<pb::Task> read_other_thread(uint32_t tid) try {
    return read_task(tid);
  } catch (const Error& error) {
    if (chain_.access() != Chain::Access::kSalvage || !is_about_data(error)) throw;
    data_.warnings.push_back(fmt::format("thread {} is left out: {}", tid, error.what()));
    return std::nullopt;
  }

  ProcessRecord read_process(const pb::TreeNode& node) {
    const pb::Task leader = read_task(node.pid());
    const pb::ProcessState& state = leader.process();
    const pb::Credentials& credentials = leader.thread().credentials();
    ProcessRecord process;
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
      const std::optional<pb::Task> read = tid == node.pid() ? leader : read_other_thread(tid);
      if (!read) continue;
      const pb::Task& task = *read;
      Thread thread = read_thread(static_cast<int>(tid), task, process);
      if (thread.registers.empty() && Abi::find(process.machine) != nullptr)
        continue;  // An exited leader.
      if (process.threads.empty()) process.machine = decode_machine(task);
      process.nice = task.thread().nice();
      process.threads.push_back(std::move(thread));
      process.exit_duties.push_back(
          {Address(task.has_x86() ? task.x86().clear_tid() : task.arm64().clear_tid()),
           Address(task.thread().robust_list())});
    }
    return process;
  }

  void read_memory(FileTable& files) {
    ProcessRecord& process = data_.processes.back();
    const pb::AddressSpace space = read_address_space(level_, process.pid);
    process.auxv = decode_auxv(process.machine, space);
    if (space.has_coredump_filter()) process.coredump_filter = space.coredump_filter();
    level_.listed(names::pagemap(page_set_of(process)));
    process.own = chain_.resolve_at(0, page_set_of(process));

    process.restore = restore_rules_of(level_, page_set_of(process), &space);
    read_mappings(level_, space, files, process);
  }

  Chain& chain_;
  const Level& level_;
  SnapshotBuilder& data_;
  std::set<uint32_t> pids_;
  std::set<uint32_t> tids_;
};

template <typename Visit>
void for_each_stored_set(SnapshotBuilder& data, const Visit& visit) {
  for (ProcessRecord& process : data.processes) visit(process.own);
  for (FileRecord& file : data.files) visit(file.runs);
  for (AttachmentRecord& attachment : data.attachments) visit(attachment.runs);
}

// CRIU's own dedup leaves no record, only holes that read as zeros.
void warn_of_holes(SnapshotBuilder& data, const Chain& chain) {
  const std::vector<const PageFile*> unhashed = chain.unhashed_files();
  if (unhashed.empty()) return;
  std::map<const Backing*, std::vector<Range>> needed;
  for_each_stored_set(data, [&](const RunMap& runs) {
    for (const Run& run : runs)
      needed[run.backing].push_back(Range::of(Address(run.offset), run.range.size()));
  });
  for (const PageFile* file : unhashed) {
    if (!needed.contains(file) || !file->has_holes(RangeSet(std::move(needed[file])))) continue;
    data.warnings.push_back(
        fmt::format("{} has holes, which read as zeros; if CRIU deduplicated it, only the newest "
                    "checkpoint of its chain is right",
                    file->path()));
  }
}

void mark_damage(SnapshotBuilder& data, const Chain& chain, const Progress& progress) {
  if (const std::optional<Error>& why = chain.broken_link(); why && chain.is_parent_unreachable())
    data.warnings.emplace_back(why->what());
  Salvager salvager(data, progress);
  for_each_stored_set(data, [&](RunMap& runs) { runs = salvager.find_lost(runs).over(runs); });
}

}  // namespace

SnapshotBuilder read_checkpoint(const std::shared_ptr<Chain>& chain, const Progress& progress) {
  const Level& level = chain->level(0);
  SnapshotBuilder data;
  data.page_size = chain->page_size();
  data.time_ns = level.time_ns();
  if (level.manifest().selected()) data.coverage = Coverage::kSelection;
  if (level.ours()) data.hasher = chain->hasher();
  data.originals = images_of_newest(chain);
  if (level.manifest().members_size() > 0) data.members = [chain] { return read_members(chain); };
  data.owners.push_back(chain);
  for (const pb::Fact& fact : level.manifest().system())
    data.system.push_back({fact.name(), fact.value()});
  CheckpointReader reader(*chain, data);
  const bool has_tasks = std::ranges::any_of(level.image_names(), [](const std::string& name) {
    return name == kTreeImage || name.starts_with("core-");
  });
  has_tasks ? reader.read_dump() : reader.read_pre_dump();

  if (chain->access() == Chain::Access::kSalvage) mark_damage(data, *chain, progress);
  warn_of_holes(data, *chain);
  return data;
}

void find_command_lines(SnapshotBuilder& data) {
  for (ProcessRecord& process : data.processes) {
    const Range arguments = process.landmarks.arguments;
    if (process.command_line.empty())
      process.command_line = join_arguments(
          reader_of(process.own, arguments.start)(0, std::min(arguments.size(), 4 * kKiB)));
  }
}

}  // namespace memimg
