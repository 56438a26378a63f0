#include "criu-mem/elf/core_reader.h"

#include <map>
#include <set>

#include "criu-mem/elf/changeable_parts.h"
#include "criu-mem/elf/freebsd_notes.h"
#include "criu-mem/elf/netbsd_notes.h"
#include "criu-mem/elf/unlisted_files.h"
#include "criu-mem/model/file_evidence.h"
#include "images/runs/backings.h"
#include "images/runs/omitted.h"
#include "images/util/input_limits.h"

namespace memimg {
namespace {

struct Load {
  Range range;
  uint32_t flags;
  uint64_t file_offset;
  uint64_t file_size;
};

OperatingSystem system_of(const ElfImage& image, const std::vector<Note>& notes) {
  // Solaris has Linux's owner for its notes, but other types too.
  for (const Note& note : notes) {
    if (note.owner == "FreeBSD") return OperatingSystem::kFreeBsd;
    if (note.owner.starts_with("NetBSD")) return OperatingSystem::kNetBsd;
    if (note.owner.starts_with("OpenBSD")) return OperatingSystem::kOpenBsd;
    if (note.owner == "CORE" && note.type == NT_PSINFO) return OperatingSystem::kSolaris;
  }
  if (image.header.e_ident[EI_OSABI] == ELFOSABI_SOLARIS) return OperatingSystem::kSolaris;
  return std::ranges::find(notes, "CORE", &Note::owner) != notes.end() ? OperatingSystem::kLinux
                                                                       : OperatingSystem::kOther;
}

// Some writers of cores have no ids to give. Returns whether any was changed.
bool make_ids_distinct(std::vector<Thread>& threads) {
  std::set<int> taken;
  std::vector<Thread*> lacking;
  for (Thread& thread : threads) {
    if (thread.tid <= 0 || !taken.insert(thread.tid).second) lacking.push_back(&thread);
  }
  int next = 1;
  for (Thread* thread : lacking) {
    while (taken.contains(next)) ++next;
    thread->tid = next++;
  }
  return !lacking.empty();
}

// The source that turns a core's segments and notes into records.
class CoreReader {
 public:
  explicit CoreReader(const File& file) : file_(file), size_(file.size()) {}

  SnapshotBuilder read(const std::function<void(SnapshotBuilder&)>& find_files) && {
    const auto image = ElfImage::parse(reader_of(file_));
    if (!image) fail_corrupt(file_.path(), "its ELF headers are cut short or not valid");
    if (image->header.e_type != ET_CORE) {
      fail(ErrorCode::kInvalidArgument, "{} is a program or library, not a core", file_.path());
    }
    const Abi abi = Abi::of_elf(image->header.e_machine, image->word_size, image->byte_order);
    read_loads(*image);
    CoreNotes notes = read_notes(*image, abi);
    ProcessRecord& process = data_.processes.emplace_back(std::move(notes.process));
    process.system = system_;
    process.machine = abi.machine;
    process.architecture = abi.architecture();
    if (process.pid <= 0) process.pid = process.threads.empty() ? 1 : process.threads.front().tid;
    data_.coverage = Coverage::kSelection;
    data_.time_ns = notes.extras && notes.extras->has_time_ns() ? notes.extras->time_ns()
                                                                : modified_ns(file_.status());
    data_.page_size = abi.auxv_value(process.auxv, AT_PAGESZ).value_or(0);
    if (!limits::is_page_size(data_.page_size)) data_.page_size = limits::kMinPageSize;

    add_mappings(process, abi, notes.files);
    read_memory(process, notes.extras);
    if (system_ == OperatingSystem::kLinux && notes.files.empty() && !notes.extras) {
      process.memory = process.own;
      const std::vector<FileNoteEntry> files = infer_file_list(process, data_.page_size);
      process.mappings.clear();
      add_mappings(process, abi, files);
      // What the core left out of those is for their files to supply.
      RangeSet in_files;
      for (const FileNoteEntry& file : files) in_files.add(file.range);
      process.own = process.own.only(process.own.ranges() -
                                     (in_files & process.own.ranges(MissingReason::kNotSaved)));
    }
    add_files(process, abi);
    if (notes.extras) identify_files(*notes.extras);
    find_files(data_);
    if (!notes.extras) withhold_changeable_parts(process);
    return std::move(data_);
  }

 private:
  void read_loads(const ElfImage& image) {
    for (const Elf64_Phdr& segment : image.segments) {
      if (segment.p_type != PT_LOAD || segment.p_memsz == 0) continue;
      const uint32_t flags = ((segment.p_flags & PF_R) ? Mapping::kRead : 0U) |
                             ((segment.p_flags & PF_W) ? Mapping::kWrite : 0U) |
                             ((segment.p_flags & PF_X) ? Mapping::kExecute : 0U);
      loads_.push_back({Range::of(Address(segment.p_vaddr), segment.p_memsz), flags,
                        segment.p_offset, std::min(segment.p_filesz, segment.p_memsz)});
    }
    std::ranges::sort(loads_, {}, [](const Load& load) { return load.range.start; });
    // gcore writes a segment for each section when it has no list of mappings, and those can
    // overlap.
    Address previous_end;
    for (Load& load : loads_) {
      if (load.range.empty())
        fail_corrupt(file_.path(), "its segment at {} runs past the top of memory",
                     load.range.start);
      const uint64_t repeated = load.range.intersect({Address(), previous_end}).size();
      previous_end = std::max(previous_end, load.range.end);
      load.range.start += repeated;
      load.file_offset += repeated;
      load.file_size -= std::min(load.file_size, repeated);
    }
    std::erase_if(loads_, [](const Load& load) { return load.range.empty(); });
  }

  CoreNotes read_notes(const ElfImage& image, const Abi& abi) {
    std::string bytes;
    bool is_cut = false;
    for (const Elf64_Phdr& segment : image.segments) {
      if (segment.p_type != PT_NOTE) continue;
      if (segment.p_filesz > limits::kNoteBytes - bytes.size())
        fail_corrupt(file_.path(), "its notes claim {} bytes", segment.p_filesz);
      const std::string part = reader_of(file_)(segment.p_offset, segment.p_filesz);
      is_cut |= part.size() < segment.p_filesz;
      bytes += part;
    }
    const std::vector<Note> notes = parse_notes(bytes, 4, abi.byte_order);
    system_ = system_of(image, notes);
    CoreNotes result;
    try {
      if (system_ == OperatingSystem::kLinux) result = read_linux_notes(abi, notes);
      if (system_ == OperatingSystem::kFreeBsd) result = read_freebsd_notes(abi, notes);
      if (system_ == OperatingSystem::kNetBsd) result = read_netbsd_notes(abi, notes);
    } catch (const Error& error) {
      fail_corrupt(file_.path(), "{}", error.what());
    }
    if (make_ids_distinct(result.process.threads))
      data_.warnings.push_back(
          fmt::format("{} lacks an id for some thread, so one is made up", file_.path()));
    const bool should_have_threads =
        is_cut || system_ == OperatingSystem::kLinux || (notes.empty() && !bytes.empty());
    if (should_have_threads && result.process.threads.empty() && result.process.unstopped.empty())
      fail_corrupt(file_.path(), "the notes that describe its threads are cut off or absent");
    return result;
  }

  void add_mappings(Process& process, const Abi& abi,
                    const std::vector<FileNoteEntry>& files) const {
    for (const FileNoteEntry& file : files) {
      process.mappings.push_back(
          {file.range, MappingKind::kFile, Mapping::kRead, file.offset, file.path, {}});
    }
    std::ranges::sort(process.mappings, {},
                      [](const Mapping& mapping) { return mapping.range.start; });
    check_mappings(process, file_.path());
    add_unlisted_mappings(process, abi);
    check_mappings(process, file_.path());
  }

  // The notes name only some mappings. The segments give the permissions of those, and all the
  // rest.
  void add_unlisted_mappings(Process& process, const Abi& abi) const {
    RangeSet listed;
    for (Mapping& mapping : process.mappings) {
      listed.add(mapping.range);
      if (const auto found = overlapping(loads_, mapping.range); !found.empty())
        mapping.flags = found[0].flags;
    }
    const Address vdso(abi.auxv_value(process.auxv, AT_SYSINFO_EHDR).value_or(0));
    const Address on_stack(abi.auxv_value(process.auxv, AT_EXECFN).value_or(0));
    for (const Load& load : loads_) {
      for (const Range& range : RangeSet(load.range) - listed) {
        Mapping& mapping = process.mappings.emplace_back(
            Mapping{range, MappingKind::kAnonymous, load.flags, 0, "", {}});
        if (system_ != OperatingSystem::kLinux) continue;
        if (range.contains(on_stack)) mapping.name = "[stack]";
        if (range.start == vdso) mapping = {range, MappingKind::kVdso, load.flags, 0, "[vdso]", {}};
      }
    }
    std::ranges::sort(process.mappings, {},
                      [](const Mapping& mapping) { return mapping.range.start; });
  }

  void read_memory(ProcessRecord& process, const std::optional<pb::CoreExtras>& extras) {
    const auto& backing =
        data_.make<MappedBlob>(blob_of(File::duplicate(file_.descriptor(), file_.path())));
    const RangeSet with_data = file_.data_ranges(Range::of(Address(0), size_));
    RunMap in_core;
    for (const Range& range : with_data)
      in_core.add(Run::stored(range, backing, range.start.value()));
    in_core = in_core.over(RunMap(Run::zero(Range::of(Address(0), size_))));

    RunMap own;
    RangeSet in_segments;
    uint64_t lost = 0;
    for (const Load& load : loads_) {
      const uint64_t present = std::min(load.file_size, size_ - std::min(size_, load.file_offset));
      own.add_from(in_core, Range::of(Address(load.file_offset), present), load.range.start);
      own.add(Run::missing({load.range.start + present, load.range.start + load.file_size},
                           MissingReason::kTruncated));
      // NetBSD leaves off the zeros at the end of whatever it saves.
      if (system_ == OperatingSystem::kNetBsd && load.file_size > 0)
        own.add(Run::zero({load.range.start + load.file_size, load.range.end}));
      lost += load.file_size - present;
      in_segments.add(load.range);
    }
    if (lost > 0)
      data_.warnings.push_back(
          fmt::format("{} is truncated: {} bytes of memory are missing", file_.path(), lost));

    RunMap absent;
    for (const Mapping& mapping : process.mappings) {
      if (mapping.kind != MappingKind::kFile || mapping.name.ends_with(kDeletedSuffix)) {
        absent.add(Run::missing(mapping.range, MissingReason::kNotSaved));
      } else if (extras) {
        for (const Range& gap : RangeSet(mapping.range) - in_segments)
          absent.add(Run::missing(gap, MissingReason::kLeftOut));
      }
    }
    if (extras) absent = read_omitted(extras->omitted()).over(absent);
    if (extras && extras->filled_size() > 0) own = read_omitted(extras->filled()).over(own);
    process.own = own.over(absent);
  }

  void add_files(ProcessRecord& process, const Abi& abi) {
    std::map<std::string, size_t> indexes;
    for (Mapping& mapping : process.mappings) {
      if (mapping.kind != MappingKind::kFile) continue;
      const auto [known, is_new] = indexes.try_emplace(mapping.name, data_.files.size());
      if (mapping.name.ends_with(kDeletedSuffix)) {
        mapping.name.resize(mapping.name.size() - kDeletedSuffix.size());
        mapping.kind = kind_of_unlinked(mapping.name);
        if (mapping.kind == MappingKind::kDevice) mapping.kind = MappingKind::kDeletedFile;
      }
      if (is_new) data_.add_file(FileRecord({mapping.kind, mapping.name, {}, {}, {}}));
      mapping.file = known->second;
      std::string& build_id = data_.files[known->second].build_id;
      if (mapping.offset == 0 && build_id.empty())
        build_id = build_id_of(reader_of(process.own, mapping.range.start));
    }
    const Mapping* program =
        process.mapping_at(Address(abi.auxv_value(process.auxv, AT_PHDR).value_or(0)));
    if (program != nullptr) process.program = program->file;
  }

  // What another writer has left out is missing wherever the process is likely to have changed it.
  // A data file may still stand in for a whole mapping, as the search warns of every such file.
  void withhold_changeable_parts(ProcessRecord& process) const {
    RangeSet in_segments;
    for (const Load& load : loads_) in_segments.add(load.range);
    RangeSet skipped;
    for (const Mapping& mapping : process.mappings) {
      if (!mapping.has(Mapping::kWrite)) continue;
      for (const Range& gap : RangeSet(mapping.range) - in_segments.within(mapping.range))
        skipped.add(gap);
    }
    process.own = process.own.over(RunMap::missing(
        skipped | changeable_parts_of_modules(data_, process), MissingReason::kNotSaved));
  }

  void identify_files(const pb::CoreExtras& extras) {
    std::map<std::string_view, const pb::CoreFileIdentity*> by_path;
    for (const pb::CoreFileIdentity& identity : extras.files())
      by_path[identity.path()] = &identity;
    for (FileRecord& file : data_.files) {
      const auto found = by_path.find(file.path);
      if (found == by_path.end()) continue;
      const pb::CoreFileIdentity& identity = *found->second;
      if (identity.has_size()) file.size = identity.size();
      if (identity.has_modified_ns()) file.modified_ns = identity.modified_ns();
      if (identity.has_build_id()) file.build_id = identity.build_id();
      file.evidence = read_evidence(identity.evidence());
    }
  }

  const File& file_;
  uint64_t size_;
  SnapshotBuilder data_;
  std::vector<Load> loads_;
  OperatingSystem system_ = OperatingSystem::kLinux;
};

}  // namespace

SnapshotBuilder read_core(const File& file,
                          const std::function<void(SnapshotBuilder&)>& find_files) {
  return CoreReader(file).read(find_files);
}

}  // namespace memimg
