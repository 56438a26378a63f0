#include "criu-mem/capture/survey/area_reader.h"

#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <memory>

#include "criu-mem/capture/kernel/kernel_features.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

struct FlagsRecord {
  uint64_t start;
  uint64_t vm_flags;
};

// In bytes. Looks inside unnamed unions and structs.
std::optional<int16_t> member_offset(const btf* types, uint32_t type_id, std::string_view name) {
  const btf_type* type = btf__type_by_id(types, type_id);
  if (type == nullptr || !btf_is_composite(type)) return std::nullopt;
  for (uint32_t i = 0; i < btf_vlen(type); ++i) {
    const btf_member& member = btf_members(type)[i];
    const std::string_view member_name = btf__name_by_offset(types, member.name_off);
    const auto offset = static_cast<int16_t>(btf_member_bit_offset(type, i) / 8);
    if (member_name == name) return offset;
    if (!member_name.empty()) continue;
    if (const auto inner = member_offset(types, member.type, name)) return offset + *inner;
  }
  return std::nullopt;
}

btf* load_kernel_types() {
  const File file = File::try_open("/sys/kernel/btf/vmlinux");
  if (!file.is_open()) return nullptr;
  // Reading takes a system call for each page. Since Linux 6.16 the file can be mapped.
  const size_t size = file.size();
  void* bytes = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, file.descriptor(), 0);
  if (bytes == MAP_FAILED) return btf__parse_raw(file.path().c_str());
  btf* types = btf__new(bytes, size);
  munmap(bytes, size);
  return types;
}

File load_program() {
  // Checked first because libbpf would print about it.
  if (geteuid() != 0) return {};
  const std::unique_ptr<btf, decltype(&btf__free)> types(load_kernel_types(), btf__free);
  if (!types) return {};
  const int hook = btf__find_by_name_kind(types.get(), "bpf_iter_task_vma", BTF_KIND_FUNC);
  const int vma = btf__find_by_name_kind(types.get(), "vm_area_struct", BTF_KIND_STRUCT);
  if (hook < 0 || vma < 0) return {};
  const auto start = member_offset(types.get(), vma, "vm_start");
  const auto flags = member_offset(types.get(), vma, "vm_flags");
  if (!start || !flags) return {};

  constexpr uint8_t kLoad = BPF_LDX | BPF_MEM | BPF_DW;
  constexpr uint8_t kStore = BPF_STX | BPF_MEM | BPF_DW;
  constexpr uint8_t kSet = BPF_ALU64 | BPF_MOV;
  // The context in r1 is {meta, task, vma}, and meta begins with the output file.
  const auto code = std::to_array<bpf_insn>({
      {kLoad, 2, 1, 16, 0},                  // r2 = vma
      {BPF_JMP | BPF_JEQ, 2, 0, 10, 0},      // if (!r2) goto end
      {kLoad, 3, 2, *start, 0},              // record.start = vma->vm_start
      {kStore, 10, 3, -16, 0},               //
      {kLoad, 3, 2, *flags, 0},              // record.vm_flags = vma->vm_flags
      {kStore, 10, 3, -8, 0},                //
      {kLoad, 1, 1, 0, 0},                   // r1 = meta->seq
      {kLoad, 1, 1, 0, 0},                   //
      {kSet | BPF_X, 2, 10, 0, 0},           // r2 = &record
      {BPF_ALU64 | BPF_ADD, 2, 0, 0, -16},   //
      {kSet, 3, 0, 0, sizeof(FlagsRecord)},  //
      {BPF_JMP | BPF_CALL, 0, 0, 0, BPF_FUNC_seq_write},
      {kSet, 0, 0, 0, 0},  // end: return 0
      {BPF_JMP | BPF_EXIT, 0, 0, 0, 0},
  });
  bpf_prog_load_opts options{};
  options.sz = sizeof options;
  options.expected_attach_type = BPF_TRACE_ITER;
  options.attach_btf_id = hook;
  return {bpf_prog_load(BPF_PROG_TYPE_TRACING, "memimg_vm_flags", "Dual MIT/GPL", code.data(),
                        code.size(), &options),
          "a BPF program"};
}

}  // namespace

bool AreaReader::use_iterator() {
  if (program_.is_open()) return true;
  if (is_disabled("bpf")) return false;
  program_ = load_program();
  if (!program_.is_open()) return false;

  // The bits of vm_flags are not an ABI, so see the one that matters most come and go.
  const Buffer probe(getpagesize());
  const auto is_marked_after = [&](int advice) -> std::optional<bool> {
    madvise(probe.bytes().data(), probe.bytes().size(), advice);
    // Our own mappings are not frozen, so only the probe's is compared.
    std::vector<Area> areas = read_maps(getpid());
    const Address address(reinterpret_cast<uintptr_t>(probe.bytes().data()));
    std::erase_if(areas, [&](const Area& area) { return !area.range.contains(address); });
    if (areas.size() != 1 || !add_flags(getpid(), areas)) return std::nullopt;
    return areas[0].has(Mapping::kDontDump);
  };
  if (is_marked_after(MADV_DODUMP) != false || is_marked_after(MADV_DONTDUMP) != true)
    program_ = {};
  return program_.is_open();
}

bool AreaReader::add_flags(int tid, std::vector<Area>& areas) const {
  bpf_iter_link_info task{};
  task.task.tid = tid;
  bpf_link_create_opts options{};
  options.sz = sizeof options;
  options.iter_info = &task;
  options.iter_info_len = sizeof task;
  const File link(bpf_link_create(program_.descriptor(), 0, BPF_TRACE_ITER, &options), "");
  const File iterator(link.is_open() ? bpf_iter_create(link.descriptor()) : -1, "");
  if (!iterator.is_open()) return false;

  auto area = areas.begin();
  std::array<FlagsRecord, 1024> records;
  // An iterator that took several reads starts its last one again instead of ending.
  for (uint64_t next = 0;;) {
    const ssize_t got = ::read(iterator.descriptor(), records.data(), sizeof records);
    if (got <= 0 || records[0].start < next) break;
    for (const FlagsRecord& record : std::span(records).first(got / sizeof(FlagsRecord))) {
      next = record.start + 1;
      if (area == areas.end() || area->range.start.value() != record.start) continue;
      for (const VmFlag& flag : vm_flags()) {
        if (!(record.vm_flags & flag.bit)) continue;
        area->flags |= flag.mapping_flag;
        area->traits |= flag.trait;
      }
      ++area;
    }
  }
  return area == areas.end() || area->name == "[vsyscall]";  // That one is not a real mapping.
}

std::vector<Area> AreaReader::read(int tid) const {
  if (program_.is_open()) {
    std::vector<Area> areas = read_maps(tid);
    if (add_flags(tid, areas)) return areas;
  }
  return read_smaps(tid);
}

}  // namespace memimg
