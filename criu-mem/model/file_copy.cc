#include "criu-mem/model/file_copy.h"

#include "criu-mem/model/elf_image.h"
#include "criu-mem/model/file_evidence.h"

namespace memimg {
namespace {

// Where an ELF header says where its sections are, how many they are, and which has their names.
RangeSet section_header_fields(uint64_t word_size) {
  const bool wide = word_size == 8;
  const Address offset(wide ? offsetof(Elf64_Ehdr, e_shoff) : offsetof(Elf32_Ehdr, e_shoff));
  const Address count(wide ? offsetof(Elf64_Ehdr, e_shnum) : offsetof(Elf32_Ehdr, e_shnum));
  return RangeSet({Range::of(offset, word_size), Range::of(count, 2 * sizeof(Elf64_Half))});
}

}  // namespace

bool can_copy(const FileRecord& file) {
  if (file.is_found()) return !file.on_disk;
  // A copy would have zeros for what was lost.
  return file.runs.ranges(MissingReason::kDamaged).empty() &&
         file.runs.ranges(MissingReason::kUnreadable).empty() &&
         file.runs.ranges(MissingReason::kDeduplicated).empty() &&
         ElfImage::parse(reader_of(file.runs));
}

FileLayout lay_out_file(const FileRecord& file) {
  if (file.supplied) return FileLayout::of(file.supplied);
  if (file.on_disk) {
    const Range all = Range::of({}, file.on_disk->status().st_size);
    return {RunMap(Run::stored(all, *file.on_disk, 0)), file.on_disk};
  }
  const RangeSet stored = file.runs.ranges(ExtentKind::kStored);
  const Range all{{},
                  file.size        ? Address(*file.size)
                  : stored.empty() ? Address()
                                   : std::prev(stored.end())->end};
  RangeSet kept = stored.within(all);
  if (file.part != FileRecord::Part::kWhole && !file.runs.ranges(ExtentKind::kMissing).empty())
    kept = kept - section_header_fields(ElfImage::parse(reader_of(file.runs))->word_size);
  return {file.runs.only(kept).over(RunMap(Run::zero(all))), nullptr};
}

void drop_section_headers(const File& elf, uint64_t word_size) {
  for (const Range& field : section_header_fields(word_size))
    elf.write_at(field.start.value(), bytes_of(std::string(field.size(), '\0')));
}

}  // namespace memimg
