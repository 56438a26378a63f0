#include "criu-mem/model/elf_image.h"

#include "images/util/input_limits.h"

namespace memimg {
namespace {

template <typename Ehdr, typename Phdr, typename Shdr>
std::optional<ElfImage> parse_as(std::string_view start, const ReadSome& read) {
  if (start.size() < sizeof(Ehdr)) return std::nullopt;
  ElfImage image;
  if (start[EI_DATA] == ELFDATA2MSB) image.byte_order = std::endian::big;
  auto raw = load<Ehdr>(start, 0);
  reorder_file_header(image.byte_order, raw);
  image.word_size = sizeof raw.e_entry;
  image.header = {{},          raw.e_type,      raw.e_machine, raw.e_version, raw.e_entry,
                  raw.e_phoff, raw.e_shoff,     raw.e_flags,   raw.e_ehsize,  raw.e_phentsize,
                  raw.e_phnum, raw.e_shentsize, raw.e_shnum,   raw.e_shstrndx};
  std::ranges::copy(raw.e_ident, image.header.e_ident);

  uint64_t count = raw.e_phnum;
  if (count == PN_XNUM) {
    const std::string section = read(raw.e_shoff, sizeof(Shdr));
    if (section.size() < sizeof(Shdr)) return std::nullopt;
    count = load<uint32_t>(section, offsetof(Shdr, sh_info), image.byte_order);
  }
  if (raw.e_phentsize != sizeof(Phdr) || count > limits::kMappings) return std::nullopt;
  const std::string table = read(raw.e_phoff, count * sizeof(Phdr));
  if (table.size() < count * sizeof(Phdr)) return std::nullopt;
  for (size_t at = 0; at < table.size(); at += sizeof(Phdr)) {
    auto segment = load<Phdr>(table, at);
    reorder_segment(image.byte_order, segment);
    image.segments.push_back({segment.p_type, segment.p_flags, segment.p_offset, segment.p_vaddr,
                              segment.p_paddr, segment.p_filesz, segment.p_memsz, segment.p_align});
  }
  return image;
}

}  // namespace

ReadSome reader_of(const File& file) {
  return [&file, file_size = file.size()](uint64_t offset, uint64_t size) {
    if (offset >= file_size) return std::string();
    std::string bytes(std::min(size, file_size - offset), '\0');
    bytes.resize(file.read_some_at(offset, writable_bytes_of(bytes)));
    return bytes;
  };
}

ReadSome reader_of(const Blob& blob) {
  return [&blob](uint64_t offset, uint64_t size) {
    return offset >= blob.size()
               ? ""
               : blob.read_string_at(offset, std::min(size, blob.size() - offset));
  };
}

ReadSome reader_of(const RunMap& runs, Address base) {
  return [&runs, base](uint64_t offset, uint64_t size) {
    const Range wanted = Range::of(base + offset, size);
    Address end = wanted.start;
    for (const Run& run : runs.in(wanted)) {
      if (run.range.start > end || run.kind == ExtentKind::kMissing) break;
      end = std::min(run.range.end, wanted.end);
    }
    std::string bytes(end - wanted.start, '\0');
    runs.read(wanted.start, writable_bytes_of(bytes));
    return bytes;
  };
}

std::optional<ElfImage> ElfImage::parse(const ReadSome& read) {
  const std::string start = read(0, sizeof(Elf64_Ehdr));
  if (start.size() < EI_NIDENT || !has_elf_magic(start) ||
      (start[EI_DATA] != ELFDATA2LSB && start[EI_DATA] != ELFDATA2MSB))
    return std::nullopt;
  return start[EI_CLASS] == ELFCLASS32 ? parse_as<Elf32_Ehdr, Elf32_Phdr, Elf32_Shdr>(start, read)
                                       : parse_as<Elf64_Ehdr, Elf64_Phdr, Elf64_Shdr>(start, read);
}

const Elf64_Phdr* ElfImage::find(uint32_t segment_type) const {
  const auto found = std::ranges::find(segments, segment_type, &Elf64_Phdr::p_type);
  return found == segments.end() ? nullptr : &*found;
}

uint64_t ElfImage::bias(Address start) const {
  const Elf64_Phdr* first = find(PT_LOAD);
  return first == nullptr ? 0 : start.value() - (first->p_vaddr - first->p_offset);
}

std::string ElfImage::build_id(const ReadSome& read) const {
  constexpr uint64_t kMaxNoteBytes = 16 * kKiB;
  constexpr int kMaxNoteSegments = 16;
  int tried = 0;
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type != PT_NOTE || ++tried > kMaxNoteSegments) continue;
    const std::string bytes = read(segment.p_offset, std::min(segment.p_filesz, kMaxNoteBytes));
    for (const Note& note : parse_notes(bytes, segment.p_align == 8 ? 8 : 4, byte_order)) {
      if (note.owner == "GNU" && note.type == NT_GNU_BUILD_ID) return std::string(note.contents);
    }
  }
  return {};
}

std::string build_id_of(const ReadSome& read) {
  const auto image = ElfImage::parse(read);
  return image ? image->build_id(read) : std::string();
}

std::vector<Note> parse_notes(std::string_view bytes, uint64_t alignment, std::endian order) {
  std::vector<Note> notes;
  while (bytes.size() >= sizeof(Elf64_Nhdr)) {
    auto header = load<Elf64_Nhdr>(bytes, 0);
    reorder(order, header.n_namesz, header.n_descsz, header.n_type);
    const uint64_t contents_at = round_up(sizeof header + uint64_t{header.n_namesz}, alignment);
    if (contents_at + header.n_descsz > bytes.size()) break;
    if (header.n_namesz != 0) {
      notes.push_back({up_to_nul(bytes.substr(sizeof header, header.n_namesz)), header.n_type,
                       bytes.substr(contents_at, header.n_descsz)});
    }
    bytes.remove_prefix(
        std::min<uint64_t>(round_up(contents_at + header.n_descsz, alignment), bytes.size()));
  }
  return notes;
}

void append_note(std::string& bytes, const Note& note, std::endian order) {
  append(bytes, static_cast<uint32_t>(note.owner.size() + 1), order);
  append(bytes, static_cast<uint32_t>(note.contents.size()), order);
  append(bytes, note.type, order);
  bytes += note.owner;
  bytes.resize(round_up(bytes.size() + 1, 4));
  bytes += note.contents;
  bytes.resize(round_up(bytes.size(), 4));
}

}  // namespace memimg
