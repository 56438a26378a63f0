#include "criu-mem/elf/core_layout.h"

#include <map>
#include <numeric>
#include <set>

#include "criu-mem/elf/linux_notes.h"
#include "criu-mem/model/file_evidence.h"
#include "images/runs/omitted.h"

namespace memimg {
namespace {

// The bits of /proc/PID/coredump_filter.
enum Filter : uint32_t {
  kAnonymousPrivate = 1 << 0,
  kAnonymousShared = 1 << 1,
  kFilePrivate = 1 << 2,
  kFileShared = 1 << 3,
  kElfHeaders = 1 << 4,
  kHugetlbPrivate = 1 << 5,
  kHugetlbShared = 1 << 6,
  kDaxPrivate = 1 << 7,
  kDaxShared = 1 << 8,
};

struct Segment {
  Range range;
  uint32_t mapping_flags;
  uint64_t file_size;
  uint64_t file_offset = 0;
};

// The kernel's rules, in the kernel's order.
bool is_wanted_whole(const Mapping& mapping, uint32_t filter) {
  const bool shared = mapping.has(Mapping::kWritesThrough);
  const auto wants = [&](uint32_t bits) { return (filter & bits) != 0; };
  if (mapping.has(Mapping::kDax)) return wants(shared ? kDaxShared : kDaxPrivate);
  if (mapping.has(Mapping::kHugetlb)) return wants(shared ? kHugetlbShared : kHugetlbPrivate);
  if (shared) return wants(mapping.kind == MappingKind::kFile ? kFileShared : kAnonymousShared);
  if (mapping.kind == MappingKind::kAnonymous) return wants(kAnonymousPrivate);
  // One departure: the kernel leaves the clean pages of a deleted file to a file that is gone.
  const bool has_no_other_home =
      mapping.has(Mapping::kModified) || mapping.kind != MappingKind::kFile;
  return wants(kFilePrivate) || (has_no_other_home && wants(kAnonymousPrivate));
}

// The segments of a core, chosen one mapping at a time.
class SegmentPlanner {
 public:
  SegmentPlanner(const SnapshotData& data, const ProcessRecord& process, const CoreOptions& options,
                 CoreResult& result)
      : data_(data),
        process_(process),
        runs_(process.memory),
        options_(options),
        result_(result),
        filter_(options.filter.value_or(process.coredump_filter)) {
    for (const Mapping& mapping : process.mappings) {
      if (mapping.kind == MappingKind::kFile) files_at_path_[mapping.name].insert(*mapping.file);
    }
  }

  void add(const Mapping& mapping) {
    if (data_.is_selection() && !options_.filter) {
      add_what_is_there(mapping);
      return add_end_of_file(mapping);
    }
    if (mapping.kind == MappingKind::kVdso) return add_whole(mapping);
    if (mapping.kind == MappingKind::kDevice) {
      add_unsaved(mapping, MissingReason::kDevice);
      if (!is_kernels_own(mapping))
        result_.missing.push_back({mapping.range, ExtentKind::kMissing, MissingReason::kDevice});
    } else if (mapping.has(Mapping::kDontDump) && !options_.all) {
      add_unsaved(mapping, MissingReason::kDontDump);
    } else if (!is_wanted(mapping) || is_mere_reservation(mapping)) {
      add_filtered_out(mapping);
      add_end_of_file(mapping);
    } else {
      add_whole(mapping);
    }
  }

  // Some readers, such as Go's, cannot count past PN_XNUM segments. If guard regions make
  // that many, the smallest are filled with zeros, as the kernel fills them all. Returns those.
  RunMap fill_gaps_if_too_many() {
    constexpr size_t kMostSegments = PN_XNUM - 2;
    if (segments_.size() <= kMostSegments) return {};
    std::vector<uint64_t> sizes;
    for (size_t i = 1; i < segments_.size(); ++i) {
      if (const Range gap = gap_between(segments_[i - 1], segments_[i]); !gap.empty())
        sizes.push_back(gap.size());
    }
    const size_t excess = segments_.size() - kMostSegments;
    if (sizes.size() < excess) return {};
    std::ranges::sort(sizes);
    RunMap filled;
    for (const Segment& next : std::exchange(segments_, {})) {
      const Range gap = segments_.empty() ? Range() : gap_between(segments_.back(), next);
      if (gap.empty() || gap.size() > sizes[excess - 1]) {
        segments_.push_back(next);
        continue;
      }
      filled.add_from(runs_, gap, gap.start);
      segments_.back().range.end = next.range.end;
      segments_.back().file_size += gap.size() + next.file_size;
    }
    return filled;
  }

  std::vector<Segment> take() { return std::move(segments_); }
  const RunMap& omitted() const { return omitted_; }

 private:
  // Empty unless only a guard region, which has no contents, keeps the two from being one.
  Range gap_between(const Segment& first, const Segment& second) const {
    const bool can_join =
        first.file_size == first.range.size() && second.file_size > 0 &&
        process_.mapping_at(first.range.start) == process_.mapping_at(second.range.start);
    const Range gap{first.range.end, second.range.start};
    const auto is_guard = [](const Run& run) { return run.reason == MissingReason::kGuard; };
    return can_join && std::ranges::all_of(runs_.in(gap), is_guard) ? gap : Range();
  }

  // Untouched memory is written as zeros, which cost no disk, so that no reader takes it for
  // unsaved. But address space that is merely set aside can be larger than any file; the kernel
  // omits it too.
  bool is_mere_reservation(const Mapping& mapping) const {
    const auto runs = runs_.in(mapping.range);
    return mapping.kind == MappingKind::kAnonymous && runs.size() == 1 &&
           runs[0].kind == ExtentKind::kZero &&
           (!mapping.has(Mapping::kRead) || mapping.range.size() > kGiB);
  }

  bool wants_first_page(const Mapping& mapping) const {
    if (!(filter_ & kElfHeaders) || !mapping.file || mapping.offset != 0 ||
        !mapping.has(Mapping::kRead) || mapping.has(Mapping::kWritesThrough) ||
        mapping.has(Mapping::kHugetlb) || mapping.has(Mapping::kDax) ||
        mapping.range.size() < data_.page_size()) {
      return false;
    }
    const std::string page = reader_of(runs_, mapping.range.start)(0, data_.page_size());
    // A capture stores the first page of an executable file, ELF or not, as the kernel dumps it.
    const bool captured = !mapping.has(Mapping::kModified) &&
                          data_.file_of(mapping).page_set.empty() &&
                          mapping.kind == MappingKind::kFile &&
                          runs_.in(mapping.range)[0].kind == ExtentKind::kStored;
    return page.size() == data_.page_size() && (captured || has_elf_magic(page));
  }

  // Whether the source holds the mapping's file, and a debugger would not have it otherwise. A
  // whole program or library is among its files.
  bool is_stored_file(const Mapping& mapping) const {
    if (!mapping.file || data_.file_of(mapping).page_set.empty()) return false;
    const FileRecord& file = data_.file_of(mapping);
    return mapping.has(Mapping::kShared) || file.part != FileRecord::Part::kWhole ||
           !has_elf_magic(reader_of(file.runs)(0, SELFMAG));
  }

  // A debugger finds a file by its path, and so can find only one of them.
  bool shares_its_path(const Mapping& mapping) const {
    return mapping.kind == MappingKind::kFile && files_at_path_.at(mapping.name).size() > 1;
  }

  bool is_wanted(const Mapping& mapping) const {
    constexpr uint32_t kNotOnDisk =
        kAnonymousPrivate | kAnonymousShared | kHugetlbPrivate | kHugetlbShared;
    if (!options_.all || options_.filter) return is_wanted_whole(mapping, filter_);
    return is_wanted_whole(mapping, filter_ | kNotOnDisk) || is_stored_file(mapping) ||
           shares_its_path(mapping);
  }

  void add_unsaved(const Mapping& mapping, MissingReason why) {
    segments_.push_back({mapping.range, mapping.flags, 0});
    omitted_.add(Run::missing(mapping.range, why));
  }

  void add_filtered_out(const Mapping& mapping) {
    const uint64_t kept = wants_first_page(mapping) ? data_.page_size() : 0;
    segments_.push_back({mapping.range, mapping.flags, kept});
    if (mapping.kind != MappingKind::kFile) return;
    // A reader would take the rest from the file, so it is told where that would be wrong.
    const Range rest{mapping.range.start + kept, mapping.range.end};
    const bool has_digest = data_.file_of(mapping).evidence.digest.has_value();
    if (is_stored_file(mapping) && !has_digest)
      return omitted_.add(Run::missing(rest, MissingReason::kLeftOut));
    for (const Run& run : process_.own.in(rest)) {
      const Range part = run.range.intersect(rest);
      if (run.kind == ExtentKind::kMissing) {
        omitted_.add(Run::missing(part, run.reason));
      } else if (mapping.has(Mapping::kModified) || data_.is_selection()) {
        omitted_.add(Run::missing(part, MissingReason::kLeftOut));
      }
    }
  }

  // gdb gives zeros for a whole read that crosses the end of a file, so with `all` that page is in
  // the core. It splits the mapping's segment, which must be the last so far.
  void add_end_of_file(const Mapping& mapping) {
    if (!options_.all || options_.filter || mapping.kind != MappingKind::kFile || segments_.empty())
      return;
    const uint64_t size = data_.file_of(mapping).size.value_or(0);
    if (size % data_.page_size() == 0 || size < mapping.offset) return;
    const Segment last = segments_.back();
    const Range page =
        Range::of(mapping.range.start + (round_down(size, data_.page_size()) - mapping.offset),
                  data_.page_size());
    const std::vector<Extent> there = runs_.extents(page);
    if (page.intersect({last.range.start + last.file_size, last.range.end}) != page ||
        !mapping.range.contains(page.start) || there.size() != 1 ||
        there[0].kind == ExtentKind::kMissing)
      return;
    segments_.back().range.end = page.start;
    if (segments_.back().range.empty()) segments_.pop_back();
    segments_.push_back({{page.start, last.range.end}, mapping.flags, page.size()});
  }

  void add_piece(Range range, const Mapping& mapping, bool with_bytes) {
    if (!segments_.empty() && range.start != mapping.range.start &&
        segments_.back().range.end == range.start) {
      Segment& last = segments_.back();
      if (!with_bytes || last.file_size == last.range.size()) {
        last.range.end = range.end;
        if (with_bytes) last.file_size = last.range.size();
        return;
      }
    }
    segments_.push_back({range, mapping.flags, with_bytes ? range.size() : 0});
  }

  // gdb reads a segment with no bytes as zeros, so memory that we lack gets no segment at all.
  void add_missing(const Extent& extent, const Mapping& mapping) {
    if (extent.reason == MissingReason::kFileAbsent ||
        extent.reason == MissingReason::kFileChanged) {
      return add_piece(extent.range, mapping,
                       /*with_bytes=*/false);  // The debugger may have the file.
    }
    const bool lost =
        extent.reason == MissingReason::kDeduplicated || extent.reason == MissingReason::kDamaged;
    if (lost && !options_.salvage) {
      fail(ErrorCode::kMissingMemory, "the memory at {} is missing: {}; {}", extent.range.start,
           describe(extent.reason), describe(Remedy::kSalvage));
    }
    const bool by_choice = extent.reason == MissingReason::kLeftOut ||
                           extent.reason == MissingReason::kNotSaved ||
                           extent.reason == MissingReason::kDevice;
    if (!(data_.is_selection() && by_choice)) result_.missing.push_back(extent);
  }

  void add_whole(const Mapping& mapping) {
    for (const Extent& extent : runs_.extents(mapping.range)) {
      // A sanitizer's shadow is larger than a file can be.
      const bool vast = extent.kind == ExtentKind::kZero && extent.range.size() > kGiB &&
                        mapping.has(Mapping::kDontDump);
      extent.kind == ExtentKind::kMissing ? add_missing(extent, mapping)
                                          : add_piece(extent.range, mapping, /*with_bytes=*/!vast);
    }
  }

  void add_what_is_there(const Mapping& mapping) {
    if (mapping.has(Mapping::kDontDump) && !options_.all && mapping.kind != MappingKind::kVdso)
      return;
    const RangeSet own = process_.own.only(RangeSet(mapping.range)).ranges();
    for (const Run& whole : runs_.in(mapping.range)) {
      const Run run = whole.clipped(mapping.range);
      if (run.kind == ExtentKind::kMissing) {
        add_missing({run.range, run.kind, run.reason}, mapping);
      } else {
        add_piece(run.range, mapping,
                  mapping.kind != MappingKind::kFile || is_stored_file(mapping) ||
                      own.contains(run.range.start));
      }
    }
  }

  const SnapshotData& data_;
  const ProcessRecord& process_;
  const RunMap& runs_;
  const CoreOptions& options_;
  CoreResult& result_;
  uint32_t filter_;
  std::map<std::string, std::set<size_t>> files_at_path_;
  std::vector<Segment> segments_;
  RunMap omitted_;
};

// Of libraries that were replaced on disk or loaded from a memfd, which a report must still name.
void describe_unlinked_code(const Process& process, pb::CoreExtras& extras) {
  std::set<size_t> with_code;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.has(Mapping::kExecute) && mapping.file &&
        (mapping.kind == MappingKind::kDeletedFile || mapping.kind == MappingKind::kMemfd))
      with_code.insert(*mapping.file);
  }
  for (const Mapping& mapping : process.mappings) {
    if (!mapping.file || !with_code.contains(*mapping.file)) continue;
    pb::UnlinkedMapping& record = *extras.add_unlinked();
    record.set_start(mapping.range.start.value());
    record.set_end(mapping.range.end.value());
    record.set_offset(mapping.offset);
    record.set_path(mapping.name);
  }
}

pb::CoreExtras extras_of(const SnapshotData& data, const Process& process, const RunMap& omitted,
                         const RunMap& filled, Digests digests) {
  pb::CoreExtras extras;
  write_omitted(omitted, *extras.mutable_omitted());
  write_omitted(filled, *extras.mutable_filled());
  describe_unlinked_code(process, extras);
  extras.set_time_ns(data.time_ns());
  take_digests(data, digests);
  std::set<size_t> described;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.kind != MappingKind::kFile || !described.insert(*mapping.file).second) continue;
    const FileRecord& file = data.file_of(mapping);
    pb::CoreFileIdentity& identity = *extras.add_files();
    identity.set_path(file.path);
    if (file.size) identity.set_size(*file.size);
    if (!file.build_id.empty()) identity.set_build_id(file.build_id);
    if (file.modified_ns) identity.set_modified_ns(*file.modified_ns);
    *identity.mutable_evidence() = evidence_to_record(file, digests);
  }
  return extras;
}

template <typename Ehdr, typename Phdr, typename Shdr>
std::string elf_headers(const Abi& abi, std::vector<Segment>& segments, const std::string& notes,
                        uint64_t page_size) {
  const size_t count = segments.size() + 1;
  const bool overflows = count >= PN_XNUM;
  Ehdr header{};
  std::memcpy(header.e_ident, ELFMAG, SELFMAG);
  header.e_ident[EI_CLASS] = abi.word_size == 8 ? ELFCLASS64 : ELFCLASS32;
  header.e_ident[EI_DATA] = abi.byte_order == std::endian::big ? ELFDATA2MSB : ELFDATA2LSB;
  header.e_ident[EI_VERSION] = header.e_version = EV_CURRENT;
  header.e_type = ET_CORE;
  header.e_machine = abi.elf_machine;
  header.e_flags = abi.core_flags;
  header.e_phoff = header.e_ehsize = sizeof(Ehdr);
  header.e_phentsize = sizeof(Phdr);
  header.e_phnum = overflows ? PN_XNUM : count;
  if (overflows) {
    header.e_shoff = sizeof(Ehdr) + count * sizeof(Phdr);
    header.e_shentsize = sizeof(Shdr);
    header.e_shnum = 1;
  }
  std::string bytes;
  reorder_file_header(abi.byte_order, header);
  append(bytes, header);

  Phdr note{};
  note.p_type = PT_NOTE;
  note.p_offset = sizeof(Ehdr) + count * sizeof(Phdr) + (overflows ? sizeof(Shdr) : 0);
  note.p_filesz = notes.size();
  note.p_align = 4;
  const uint64_t notes_end = note.p_offset + notes.size();
  reorder_segment(abi.byte_order, note);
  append(bytes, note);

  // A slim core is cut finer than pages, and padding would double it.
  uint64_t alignment = page_size;
  for (const Segment& segment : segments) {
    alignment = std::gcd(alignment, segment.range.start.value() | segment.file_size);
  }
  uint64_t offset = round_up(notes_end, alignment);
  for (Segment& segment : segments) {
    Phdr load{};
    load.p_type = PT_LOAD;
    load.p_offset = segment.file_offset = offset;
    load.p_vaddr = segment.range.start.value();
    load.p_filesz = segment.file_size;
    load.p_memsz = segment.range.size();
    load.p_align = alignment;
    load.p_flags = ((segment.mapping_flags & Mapping::kRead) ? PF_R : 0) |
                   ((segment.mapping_flags & Mapping::kWrite) ? PF_W : 0) |
                   ((segment.mapping_flags & Mapping::kExecute) ? PF_X : 0);
    if (load.p_offset != offset || segment.file_size > INT64_MAX - offset) {
      fail(ErrorCode::kUnsupported, "the memory up to {} is more than a core can hold; {}",
           segment.range.end, describe(Remedy::kSelectLess));
    }
    offset += segment.file_size;
    reorder_segment(abi.byte_order, load);
    append(bytes, load);
  }
  if (overflows) {
    Shdr section{};
    section.sh_size = 1;
    section.sh_info = count;
    reorder(abi.byte_order, section.sh_size, section.sh_info);
    append(bytes, section);
  }
  return bytes + notes;
}

}  // namespace

CoreLayout lay_out_core(const SnapshotData& data, const CoreOptions& options, Digests digests) {
  const ProcessRecord& process = data.process(options.pid);
  require_linux(process, "be written again");
  const Abi& abi = Abi::require(process, "write a core");

  CoreLayout layout;
  SegmentPlanner planner(data, process, options, layout.result);
  std::vector<FileNoteEntry> files;
  for (const Mapping& mapping : process.mappings) {
    if (abi.word_size == 4 && mapping.range.end > Address(uint64_t{1} << 32)) continue;
    planner.add(mapping);
    // gdb warns of each listed file that it cannot open, so those with no name on disk are left
    // out.
    if (mapping.kind == MappingKind::kFile)
      files.push_back({mapping.range, mapping.offset, mapping.name});
  }
  const RunMap filled = planner.fill_gaps_if_too_many();
  RunMap with_zeros;
  for (const Range& gap : filled.ranges()) with_zeros.add(Run::zero(gap));
  if (!filled.empty()) with_zeros = with_zeros.over(process.memory);
  const RunMap& runs = filled.empty() ? process.memory : with_zeros;
  std::vector<Segment> segments = planner.take();
  const std::string notes =
      write_linux_notes(abi, process, files, data.page_size(),
                        extras_of(data, process, planner.omitted(), filled, digests));
  std::string headers =
      abi.word_size == 8
          ? elf_headers<Elf64_Ehdr, Elf64_Phdr, Elf64_Shdr>(abi, segments, notes, data.page_size())
          : elf_headers<Elf32_Ehdr, Elf32_Phdr, Elf32_Shdr>(abi, segments, notes, data.page_size());

  layout.file = FileLayout::of(std::move(headers));
  RunMap& file = layout.file.runs;
  file.reserve(runs.size() + 2 * segments.size() + 1);
  Address end(layout.file.size());
  for (const Segment& segment : segments) {
    file.add(Run::zero({end, Address(segment.file_offset)}));
    file.add_from(runs, Range::of(segment.range.start, segment.file_size),
                  Address(segment.file_offset));
    end = Address(segment.file_offset + segment.file_size);
  }
  layout.result.size = end.value();
  layout.result.partial = !process.unstopped.empty();
  layout.result.segments = segments.size();
  return layout;
}

}  // namespace memimg
