#include "criu-mem/checkpoint/metadata_layout.h"

#include <google/protobuf/stubs/common.h>

#include "criu-mem/checkpoint/criu_constants.h"
#include "criu-mem/checkpoint/criu_registers.h"
#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/unstopped.h"
#include "images/format/framing.h"
#include "images/runs/page_set_name.h"
#include "images/util/text.h"
#include "proto/memory.pb.h"

namespace memimg {
namespace {

// CRIU declares names as strings, and crit refuses one that is not UTF-8.
bool is_text(const std::string& name) {
  return google::protobuf::internal::IsStructurallyValidUTF8(name);
}

std::string as_text(std::string name) {
  if (!is_text(name))
    std::ranges::replace_if(
        name, [](unsigned char byte) { return byte >= 0x80; }, '?');
  return name;
}

uint32_t object_id_of(const FileRecord& file) {
  return shared_object_id(file.page_set).value_or(0);
}

bool is_memory_file(const FileRecord& file) {
  return (file.kind == MappingKind::kMemfd || file.kind == MappingKind::kSharedAnonymous) &&
         !file.page_set.empty();
}

void describe_process(const Process& process, pb::ProcessState& out) {
  out.set_state(process.state == ProcessState::kZombie    ? criu::kDead
                : process.state == ProcessState::kStopped ? criu::kStopped
                                                          : criu::kAlive);
  out.set_exit_code(0);
  out.set_personality(0);
  out.set_kernel_flags(0);
  out.set_blocked(process.threads.empty() ? 0 : process.threads.front().blocked_signals);
  out.set_name(as_text(process.name));
  if (!is_text(process.name)) out.set_exact_name(process.name);
  out.set_uid(process.uid);
  out.set_gid(process.gid);
  out.set_real_parent(process.parent_pid);
  out.set_host_pid(process.host_pid);
  out.set_command_line(process.command_line);
  write_unstopped(process, *out.mutable_unstopped());
}

void describe_thread(const Thread& thread, int nice, pb::ThreadState& out) {
  out.set_robust_list(0);
  out.set_robust_list_size(0);
  out.set_nice(nice);
  out.set_blocked(thread.blocked_signals);
  out.set_name(as_text(thread.name));
  if (!is_text(thread.name)) out.set_exact_name(thread.name);
  out.set_pending(thread.pending_signals);
  if (!thread.siginfo.empty()) out.set_siginfo(thread.siginfo);
  out.set_user_us(thread.user_us);
  out.set_system_us(thread.system_us);
}

// Returns the tids that it added images for.
std::vector<int> add_tasks(const Process& process, DirectoryLayout& images) {
  std::vector<Thread> threads = process.threads;
  // The process's own facts go with its leader, even one that has exited.
  if (std::ranges::find(threads, process.pid, &Thread::tid) == threads.end())
    threads.emplace_back().tid = process.pid;
  std::vector<int> tids;
  for (const Thread& thread : threads) {
    pb::Task task;
    encode_registers(process.machine, thread, task);
    if (thread.tid == process.pid) describe_process(process, *task.mutable_process());
    if (!thread.registers.empty()) describe_thread(thread, process.nice, *task.mutable_thread());
    images[fmt::format("core-{}.img", thread.tid)] = ImageBuilder(Magic::kTask).add(task).layout();
    tids.push_back(thread.tid);
  }
  return tids;
}

uint32_t status_of_area(const SnapshotData& data, const Mapping& mapping) {
  if (mapping.name == "[vsyscall]") return criu::kVsyscall | criu::kAnonymousPrivate;
  uint32_t status = criu::kRegular;
  if (mapping.file) {
    status |= mapping.has(Mapping::kShared) ? criu::kFileShared : criu::kFilePrivate;
    return status | (is_memory_file(data.file_of(mapping)) ? criu::kMemfd : 0);
  }
  if (mapping.kind == MappingKind::kDevice) {
    return status | (mapping.name.starts_with("[vvar") ? criu::kVvar | criu::kAnonymousPrivate
                                                       : criu::kDevicePlugin);
  }
  if (mapping.kind == MappingKind::kVdso) status |= criu::kVdso;
  if (mapping.name == "[heap]") status |= criu::kHeap;
  return status | criu::kAnonymousPrivate;
}

void describe_area(const SnapshotData& data, const Mapping& mapping, pb::Area& area) {
  area.set_start(mapping.range.start.value());
  area.set_end(mapping.range.end.value());
  area.set_offset(mapping.offset);
  area.set_object_id(mapping.file ? file_id_of(*mapping.file) : 0);
  area.set_protection(mapping.flags & criu::kProtectionMask);
  area.set_mmap_flags((mapping.has(Mapping::kShared) ? criu::kMapShared : criu::kMapPrivate) |
                      (mapping.file ? 0 : criu::kMapAnonymous) |
                      (mapping.has(Mapping::kGrowsDown) ? criu::kMapGrowsDown : 0) |
                      (mapping.has(Mapping::kHugetlb) ? criu::kMapHugetlb : 0));
  area.set_status(status_of_area(data, mapping));
  area.set_unused_descriptor(-1);
  if (mapping.has(Mapping::kDontDump)) area.set_advice(criu::kAdviceDontDump);
  area.set_kind(static_cast<uint32_t>(mapping.kind));
  area.set_flags(mapping.flags);
  if (!mapping.file) area.set_label(mapping.name);
  if (mapping.kind == MappingKind::kSysV && !data.file_of(mapping).page_set.empty()) {
    area.set_file_id(area.object_id());
    area.set_object_id(object_id_of(data.file_of(mapping)));
    area.set_status(criu::kRegular | criu::kSysV | criu::kAnonymousShared);
  }
}

void add_address_space(const SnapshotData& data, const ProcessRecord& process,
                       DirectoryLayout& images) {
  const Landmarks& landmarks = process.landmarks;
  pb::AddressSpace space;
  space.set_code_start(landmarks.code.start.value());
  space.set_code_end(landmarks.code.end.value());
  space.set_data_start(landmarks.data.start.value());
  space.set_data_end(landmarks.data.end.value());
  space.set_stack_start(landmarks.stack.value());
  space.set_heap_start(landmarks.heap.start.value());
  space.set_heap_end(landmarks.heap.end.value());
  space.set_arguments_start(landmarks.arguments.start.value());
  space.set_arguments_end(landmarks.arguments.end.value());
  space.set_environment_start(landmarks.environment.start.value());
  space.set_environment_end(landmarks.environment.end.value());
  space.set_program_id(process.program ? file_id_of(*process.program) : 0);
  encode_auxv(process, space);
  space.set_coredump_filter(process.coredump_filter);
  for (const Mapping& mapping : process.mappings) describe_area(data, mapping, *space.add_areas());
  // A zombie has none, but `crit x DIR mems` fails unless every process has an area.
  if (process.state == ProcessState::kZombie) describe_area(data, {}, *space.add_areas());
  images[fmt::format("mm-{}.img", process.pid)] =
      ImageBuilder(Magic::kAddressSpace).add(space).layout();
}

template <typename OpenFile>
void describe_open_file(uint32_t id, OpenFile& file) {
  file.set_id(id);
  file.set_open_flags(0);
  file.set_position(0);
  pb::SignalOwner& nobody = *file.mutable_owner();
  nobody.set_uid(0);
  nobody.set_effective_uid(0);
  nobody.set_signal(0);
  nobody.set_pid_type(0);
  nobody.set_pid(0);
}

pb::FileRecord file_record(uint32_t id, const MappedFile& file, std::endian order) {
  pb::FileRecord record;
  record.set_id(id);
  record.set_type(criu::kNamedFile);
  pb::NamedFile& out = *record.mutable_named();
  describe_open_file(id, out);
  out.set_path(as_text(file.path));
  if (!is_text(file.path)) out.set_exact_path(file.path);
  if (file.size) out.set_size(*file.size);
  if (file.modified_ns) out.set_modified_ns(*file.modified_ns);
  out.set_kind(static_cast<uint32_t>(file.kind));
  out.set_build_id(file.build_id);
  std::string padded = file.build_id;
  padded.resize(round_up(padded.size(), sizeof(uint32_t)));
  for (size_t at = 0; at < padded.size(); at += sizeof(uint32_t))
    out.add_build_id_words(load<uint32_t>(padded, at, order));
  return record;
}

void add_files(const SnapshotData& data, DirectoryLayout& images) {
  ImageBuilder files(Magic::kFiles);
  ImageBuilder inodes(Magic::kMemoryInodes);
  bool has_inodes = false;
  const std::endian order = data.process(0).architecture.byte_order;
  take_digests(data, Digests::kAll);
  for (size_t i = 0; i < data.files().size(); ++i) {
    const FileRecord& file = data.files()[i];
    pb::FileRecord record = file_record(file_id_of(i), file, order);
    if (file.kind == MappingKind::kFile)
      *record.mutable_named()->mutable_evidence() = evidence_to_record(file, Digests::kAll);
    if (is_memory_file(file)) {
      record.set_type(criu::kMemoryFile);
      describe_open_file(record.id(), *record.mutable_memory());
      record.mutable_memory()->set_inode_id(record.id());
      pb::MemoryInode inode;
      inode.set_name(as_text(std::string(between(file.path, "/memfd:", "").value_or(file.path))));
      inode.set_uid(0);
      inode.set_gid(0);
      inode.set_size(file.size.value_or(0));
      inode.set_object_id(object_id_of(file));
      inode.set_seals(0);
      inode.set_inode_id(record.id());
      inodes.add(inode);
      has_inodes = true;
    }
    files.add(record);
  }
  // crit fails unless every process's program id is listed, so 0 is, with no name.
  if (!std::ranges::all_of(data.processes(),
                           [](const Process& process) { return process.program.has_value(); })) {
    files.add(file_record(0, {}, order));
  }
  images["files.img"] = files.layout();
  if (has_inodes) images["memfd.img"] = inodes.layout();
}

}  // namespace

DirectoryLayout lay_out_metadata(const SnapshotData& data) {
  DirectoryLayout images;
  ImageBuilder tree(Magic::kTree);
  for (const ProcessRecord& process : data.processes()) {
    pb::TreeNode node;
    node.set_pid(process.pid);
    node.set_parent(&process == &data.process(0) ? 0 : process.parent_pid);
    node.set_group(process.group);
    node.set_session(process.session);
    for (const int tid : add_tasks(process, images)) node.add_threads(tid);
    tree.add(node);
    add_address_space(data, process, images);
  }
  images["pstree.img"] = tree.layout();
  add_files(data, images);
  return images;
}

}  // namespace memimg
