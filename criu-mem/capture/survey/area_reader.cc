#include "criu-mem/capture/survey/area_reader.h"

#include <bpf/bpf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <array>

#include "criu-mem/capture/kernel/bpf.h"
#include "images/util/buffer.h"

namespace memimg {
namespace {

struct FlagsRecord {
  uint64_t start;
  uint64_t vm_flags;
  uint64_t revision;
  uint64_t writers;
};

File load_program() {
  const std::optional<KernelTypes> types = KernelTypes::load();
  if (!types) return {};
  const auto hook = types->function_id("bpf_iter_task_vma");
  const auto start = types->offset_of("vm_area_struct", "vm_start");
  const auto flags = types->offset_of("vm_area_struct", "vm_flags");
  if (!hook || !start || !flags) return {};

  // Where one of these is lacking, the revision fails its test and neither is used.
  const auto revision = types->offset_of("vm_area_struct", "vm_lock_seq");
  const auto file = types->offset_of("vm_area_struct", "vm_file");
  const auto cache = types->offset_of("file", "f_mapping");
  const auto writers = types->offset_of("address_space", "i_mmap_writable");

  // The context in r1 is {meta, task, vma}, and meta begins with the output file.
  std::vector<bpf_insn> code{{kBpfLoad, 2, 1, 16, 0},          // r2 = vma
                             {BPF_JMP | BPF_JNE, 2, 0, 2, 0},  // if (!r2) return 0
                             {kBpfSet, 0, 0, 0, 0},            //
                             {kBpfReturn, 0, 0, 0, 0},         //
                             {kBpfLoad, 3, 2, *start, 0},      // record.start = vma->vm_start
                             {kBpfStore, 10, 3, -32, 0},       //
                             {kBpfLoad, 3, 2, *flags, 0},      // record.vm_flags = vma->vm_flags
                             {kBpfStore, 10, 3, -24, 0},       //
                             {kBpfSet, 3, 0, 0, 0},            // r3 = r4 = 0
                             {kBpfSet, 4, 0, 0, 0}};
  if (revision && file && cache && writers) {
    code.insert(code.end(), {{kBpfLoadHalf, 3, 2, *revision, 0},  // r3 = vma->vm_lock_seq
                             {kBpfLoad, 4, 2, *file, 0},          // r4 = vma->vm_file
                             {BPF_JMP | BPF_JEQ, 4, 0, 2, 0},     // if (r4)
                             {kBpfLoad, 4, 4, *cache, 0},  //   r4 = r4->f_mapping->i_mmap_writable
                             {kBpfLoadHalf, 4, 4, *writers, 0}});
  }
  code.insert(code.end(), {{kBpfStore, 10, 3, -16, 0},  // record.revision = r3
                           {kBpfStore, 10, 4, -8, 0},   // record.writers = r4
                           {kBpfLoad, 1, 1, 0, 0},      // seq_write(meta->seq, &record)
                           {kBpfLoad, 1, 1, 0, 0},
                           {kBpfCopy, 2, 10, 0, 0},
                           {kBpfAdd, 2, 0, 0, -32},
                           {kBpfSet, 3, 0, 0, sizeof(FlagsRecord)},
                           {kBpfCall, 0, 0, 0, BPF_FUNC_seq_write},
                           {kBpfSet, 0, 0, 0, 0},
                           {kBpfReturn, 0, 0, 0, 0}});
  return load_bpf_iterator("memimg_vm_flags", *hook, code);
}

}  // namespace

bool AreaReader::use_iterator() {
  if (program_.is_open()) return true;
  program_ = load_program();
  if (!program_.is_open()) return false;

  // The bits of vm_flags are not an ABI, so see the one that matters most come and go.
  const Buffer probe(getpagesize());
  const auto probe_after = [&](int advice) -> std::optional<Area> {
    madvise(probe.bytes().data(), probe.bytes().size(), advice);
    // Our own mappings are not frozen, so only the probe's is compared.
    std::vector<Area> areas = read_maps(getpid());
    const Address address(reinterpret_cast<uintptr_t>(probe.bytes().data()));
    std::erase_if(areas, [&](const Area& area) { return !area.range.contains(address); });
    if (areas.size() != 1 || !add_flags(getpid(), areas)) return std::nullopt;
    return areas[0];
  };
  has_revisions_ = true;
  const std::optional<Area> plain = probe_after(MADV_DODUMP);
  const std::optional<Area> marked = probe_after(MADV_DONTDUMP);
  const bool works =
      plain && marked && !plain->has(Mapping::kDontDump) && marked->has(Mapping::kDontDump);
  has_revisions_ = works && plain->revision != marked->revision;
  if (!works) program_ = {};
  return works;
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
      if (has_revisions_) area->revision = record.revision;
      area->writers = record.writers;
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
