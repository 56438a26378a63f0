#include "criu-mem/elf/changeable_parts.h"

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/machine.h"

namespace memimg {
namespace {

// A real table of program headers, or dynamic section, is far smaller.
constexpr uint64_t kMostTableBytes = 64 * kKiB;

// Whether the loader writes to segments that are not marked as writable.
bool has_text_relocations(const ElfImage& elf, const ReadSome& read_file) {
  const Elf64_Phdr* dynamic = elf.find(PT_DYNAMIC);
  if (dynamic == nullptr) return false;
  const std::string table =
      read_file(dynamic->p_offset, std::min(dynamic->p_filesz, kMostTableBytes));
  // It has the shape of an auxiliary vector: a tag, then a value.
  const Abi abi = Abi::of_elf(elf.header.e_machine, elf.word_size, elf.byte_order);
  return abi.auxv_value(table, DT_TEXTREL) ||
         (abi.auxv_value(table, DT_FLAGS).value_or(0) & DF_TEXTREL) != 0;
}

// Finds modules by their headers. The loader's own list is among what a core may lack.
class ModuleScanner {
 public:
  ModuleScanner(const SnapshotBuilder& snapshot, const ProcessRecord& process)
      : snapshot_(snapshot), process_(process) {}

  // Adds the changeable parts of the module that begins with `first`, if one does.
  void scan(const Mapping& first, std::vector<Range>& parts) const {
    const std::optional<ElfImage> elf = headers_in(first);
    if (!elf) return;
    const bool relocates_all = first.file && has_text_relocations(*elf, file_from(first));
    for (const Elf64_Phdr& segment : elf->segments) {
      if (segment.p_type != PT_LOAD || !(relocates_all || (segment.p_flags & PF_W))) continue;
      const Address start(elf->bias(first.range.start) + segment.p_vaddr);
      const RangeSet pages =
          RangeSet(Range::of(start, segment.p_memsz)).rounded_out(snapshot_.page_size);
      for (const Range& range : pages) {
        for (const Mapping& mapping : overlapping(process_.mappings, range)) {
          if (is_load_of(segment, start, mapping, first))
            parts.push_back(mapping.range.intersect(range));
        }
      }
    }
  }

 private:
  ReadSome file_from(const Mapping& first) const {
    return reader_of(snapshot_.files[*first.file].runs, Address(first.offset));
  }

  std::optional<ElfImage> headers_in(const Mapping& first) const {
    const auto parse = [](const ReadSome& read) {
      return ElfImage::parse([&](uint64_t offset, uint64_t size) {
        return read(offset, std::min(size, kMostTableBytes));
      });
    };
    std::optional<ElfImage> elf = parse(reader_of(process_.own, first.range.start));
    return elf || !first.file ? elf : parse(file_from(first));
  }

  // Whether `mapping` holds the segment at `start`, as the loader would have mapped it. A file that
  // is merely read through one mapping, as by a symbolizer, has not been loaded.
  static bool is_load_of(const Elf64_Phdr& segment, Address start, const Mapping& mapping,
                         const Mapping& first) {
    if (mapping.kind != MappingKind::kFile) return false;
    if (&mapping == &first) return segment.p_offset == 0;
    // The beginning of a module may have been moved to other memory, such as huge pages.
    const uint64_t base = mapping.file == first.file ? first.offset : 0;
    return mapping.offset - mapping.range.start.value() == base + segment.p_offset - start.value();
  }

  const SnapshotBuilder& snapshot_;
  const ProcessRecord& process_;
};

}  // namespace

RangeSet changeable_parts_of_modules(const SnapshotBuilder& snapshot,
                                     const ProcessRecord& process) {
  const ModuleScanner scanner(snapshot, process);
  std::vector<Range> parts;
  for (const Mapping& mapping : process.mappings) {
    scanner.scan(mapping, parts);
    const bool is_module = mapping.file && !snapshot.files[*mapping.file].build_id.empty();
    if (is_module && mapping.has(Mapping::kWrite)) parts.push_back(mapping.range);
  }
  return RangeSet(std::move(parts));
}

}  // namespace memimg
