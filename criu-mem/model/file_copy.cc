#include "criu-mem/model/file_copy.h"

#include "criu-mem/model/elf_image.h"
#include "images/runs/layout.h"

namespace memimg {

bool can_copy(const FileRecord& file) {
  return !file.on_disk && (file.supplied || ElfImage::parse(reader_of(file.runs)));
}

void copy_file(const FileRecord& file, const File& out) {
  if (file.supplied) return write_sparse(FileLayout::of(file.supplied), out, {});
  const RangeSet stored = file.runs.ranges(ExtentKind::kStored);
  for_each_batch(stored, [&](const Batch& batch) {
    file.runs.read(batch);
    batch.for_each_range(
        [&](Range range, Bytes bytes) { out.write_at(range.start.value(), bytes); });
  });
  out.truncate(file.size.value_or(out.size()));
  if (file.part == FileRecord::Part::kWhole || file.runs.ranges(ExtentKind::kMissing).empty())
    return;
  drop_section_headers(out, ElfImage::parse(reader_of(file.runs))->word_size);
}

void drop_section_headers(const File& elf, uint64_t word_size) {
  const bool wide = word_size == 8;
  const std::string zeros(sizeof(uint64_t), '\0');
  elf.write_at(wide ? offsetof(Elf64_Ehdr, e_shoff) : offsetof(Elf32_Ehdr, e_shoff),
               bytes_of(zeros).first(wide ? 8 : 4));
  elf.write_at(wide ? offsetof(Elf64_Ehdr, e_shnum) : offsetof(Elf32_Ehdr, e_shnum),
               bytes_of(zeros).first(4));
}

}  // namespace memimg
