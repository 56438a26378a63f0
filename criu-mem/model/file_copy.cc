#include "criu-mem/model/file_copy.h"

#include "criu-mem/model/elf_image.h"

namespace memimg {

bool holds_elf_file(const SnapshotData& data, size_t file) {
  return data.contents[file].found_at.empty() &&
         ElfImage::parse(reader_of(data.contents[file].runs)).has_value();
}

void copy_elf_file(const SnapshotData& data, size_t file, const File& out) {
  const FileContents& contents = data.contents[file];
  const RangeSet stored = contents.runs.ranges(ExtentKind::kStored);
  for_each_batch(stored, [&](const Batch& batch) {
    contents.runs.read(batch);
    batch.for_each_range(
        [&](Range range, Bytes bytes) { out.write_at(range.start.value(), bytes); });
  });
  out.truncate(data.files[file].size.value_or(out.size()));
  if (contents.whole || contents.runs.ranges(ExtentKind::kMissing).empty()) return;
  const bool wide = ElfImage::parse(reader_of(contents.runs))->word_size == 8;
  const std::string zeros(sizeof(uint64_t), '\0');
  out.write_at(wide ? offsetof(Elf64_Ehdr, e_shoff) : offsetof(Elf32_Ehdr, e_shoff),
               bytes_of(zeros).first(wide ? 8 : 4));
  out.write_at(wide ? offsetof(Elf64_Ehdr, e_shnum) : offsetof(Elf32_Ehdr, e_shnum),
               bytes_of(zeros).first(4));
}

}  // namespace memimg
