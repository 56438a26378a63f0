#include "criu-mem/analysis/debug_file.h"

#include <sys/mman.h>

#include "criu-mem/model/elf_image.h"
#include "images/runs/codec.h"
#include "images/util/buffer.h"
#include "images/util/parallel.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr const char* kDebugRoot = "/usr/lib/debug";

bool is_compressed(const Elf64_Shdr& section) { return (section.sh_flags & SHF_COMPRESSED) != 0; }

bool describes_only_values(std::string_view name) {
  return name.starts_with(".debug_loc") || name.starts_with(".debug_mac");
}

// Writes the section's plain bytes at or after `end`, and points its header at them.
void copy_section(const File& from, const File& to, Elf64_Shdr& section,
                  std::atomic<uint64_t>& end) {
  constexpr uint64_t kAlignment = 64;
  const Buffer stored(section.sh_size);
  from.read_at(section.sh_offset, stored.bytes());
  Bytes plain = stored.bytes();
  Buffer expanded;
  if (is_compressed(section)) {
    const auto header = load<Elf64_Chdr>(text_of(plain), 0);
    expanded.grow(header.ch_size);
    if (header.ch_type != ELFCOMPRESS_ZLIB ||
        !expand_zlib(plain.subspan(sizeof header), expanded.bytes()))
      fail(ErrorCode::kUnsupported, "cannot expand a section of {}", from.path());
    plain = expanded.bytes();
    section.sh_flags &= ~uint64_t{SHF_COMPRESSED};
    section.sh_addralign = header.ch_addralign;
  }
  section.sh_size = plain.size();
  section.sh_offset = end.fetch_add(round_up(plain.size(), kAlignment));
  to.write_at(section.sh_offset, plain);
}

File expand(const File& original, Elf64_Ehdr header) {
  std::vector<Elf64_Shdr> sections(header.e_shnum);
  original.read_at(header.e_shoff, std::as_writable_bytes(std::span(sections)));
  if (std::ranges::none_of(sections, is_compressed)) return {};
  const Elf64_Shdr& table = sections.at(header.e_shstrndx);
  const std::string names = original.read_string_at(table.sh_offset, table.sh_size);

  // Program headers point at the notes, so those keep their places.
  uint64_t head_size = header.e_phoff + header.e_phnum * sizeof(Elf64_Phdr);
  std::vector<Elf64_Shdr*> to_copy;
  for (Elf64_Shdr& section : sections) {
    if (section.sh_type == SHT_NOBITS || section.sh_size == 0) continue;
    if (section.sh_flags & SHF_ALLOC) {
      head_size = std::max(head_size, section.sh_offset + section.sh_size);
    } else if (describes_only_values(up_to_nul(std::string_view(names).substr(section.sh_name)))) {
      section.sh_type = SHT_NOBITS;
    } else {
      to_copy.push_back(&section);
    }
  }
  std::ranges::sort(to_copy, std::greater(), &Elf64_Shdr::sh_size);

  File copy(memfd_create("memimg", MFD_CLOEXEC), original.path());
  std::atomic<uint64_t> end = round_up(head_size, kKiB);
  parallel_for(to_copy.size(), [&](size_t i) { copy_section(original, copy, *to_copy[i], end); });
  header.e_shoff = end;
  copy.write_at(header.e_shoff, std::as_bytes(std::span(sections)));
  std::string head = original.read_string_at(0, head_size);
  store(head, 0, header);
  copy.write_at(0, bytes_of(head));
  return copy;
}

// Debug files are installed compressed, and libdw expands every section, one by one, before it
// reads any. This gives a copy in memory that has only what names a frame, already expanded. It is
// not open if there is no such file or no gain.
File open_expanded(std::string_view build_id) {
  const File original =
      File::try_open(fmt::format("{}/.build-id/{}/{}.debug", kDebugRoot,
                                 to_hex(build_id.substr(0, 1)), to_hex(build_id.substr(1))));
  if (!original.is_open()) return {};
  try {
    const ReadSome read = reader_of(original);
    const std::optional<ElfImage> image = ElfImage::parse(read);
    if (!image || image->word_size != 8 || image->byte_order != std::endian::native ||
        image->build_id(read) != build_id)
      return {};
    return expand(original, image->header);
  } catch (const std::exception&) {
    return {};  // libdw makes what it can of the original.
  }
}

bool has_linked_file(const std::string& path, const char* link) {
  const std::string directory = directory_of(path);
  const std::string name = link != nullptr ? link : name_of(path) + ".debug";
  std::vector<std::string> places{directory, directory + "/.debug", kDebugRoot};
  // Under the root, libdw tries each tail of the directory.
  for (size_t at = directory.find('/'); at != std::string::npos; at = directory.find('/', at + 1))
    places.push_back(kDebugRoot + directory.substr(at));
  return std::ranges::any_of(
      places, [&](const std::string& place) { return status_of(place + "/" + name).has_value(); });
}

}  // namespace

int find_debug_file(Dwfl_Module* module, void** data, const char* name, Dwarf_Addr base,
                    const char* file_name, const char* link, GElf_Word link_checksum,
                    char** found_name) {
  Dwarf_Addr debug_bias = 0;
  dwfl_module_info(module, nullptr, nullptr, nullptr, &debug_bias, nullptr, nullptr, nullptr);
  // A module that has its debug file is asking for the supplement which that one refers to.
  const bool is_supplement = debug_bias != Dwarf_Addr(-1);
  const unsigned char* id = nullptr;
  GElf_Addr id_address = 0;
  if (const int size = dwfl_module_build_id(module, &id, &id_address); size > 0 && !is_supplement) {
    const File file = open_expanded({reinterpret_cast<const char*>(id), size_t(size)});
    if (file.is_open()) {
      *found_name = strdup(file.path().c_str());
      return fcntl(file.descriptor(), F_DUPFD_CLOEXEC, 0);
    }
  }
  // When the full search finds nothing it loads a network client, even with no server to ask.
  const bool in_full = is_supplement || secure_getenv("DEBUGINFOD_URLS") != nullptr ||
                       (file_name != nullptr && has_linked_file(file_name, link));
  return (in_full ? dwfl_standard_find_debuginfo : dwfl_build_id_find_debuginfo)(
      module, data, name, base, file_name, link, link_checksum, found_name);
}

}  // namespace memimg
