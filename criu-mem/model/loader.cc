#include "criu-mem/model/loader.h"

#include <climits>

namespace memimg {
namespace {

constexpr size_t kMostObjects = 1 << 14;
constexpr size_t kMostNamespaces = 16;

// Words of struct r_debug and struct link_map.
enum Rendezvous { kVersion = 0, kFirstObject = 1, kNextNamespace = 5 };
enum LinkMap { kName = 1, kDynamic = 2, kNext = 3 };

}  // namespace

Loader::Loader(const ProcessRecord& process, uint64_t page_size)
    : memory_(process.memory), abi_(Abi::find(process.machine)) {
  if (abi_ == nullptr) return;
  find_images(process, page_size);
  const auto word = [&](Address base, uint64_t index) {
    return pointer_at(base + index * abi_->word_size).value_or(Address());
  };
  for (Address at = find_rendezvous(process).value_or(Address());
       at != Address() && rendezvous_.size() < kMostNamespaces;) {
    rendezvous_.push_back(at);
    follow_link_map(word(at, kFirstObject));
    at = (abi_->byte_order == std::endian::big
              ? word(at, kVersion).value() >> 32
              : static_cast<uint32_t>(word(at, kVersion).value())) >= 2
             ? word(at, kNextNamespace)
             : Address();
  }
}

std::optional<Address> Loader::pointer_at(Address address) const {
  const std::string bytes = reader_of(memory_, address)(0, abi_->word_size);
  if (bytes.size() < abi_->word_size) return std::nullopt;
  return Address(abi_->word(bytes, 0));
}

void Loader::find_images(const Process& process, uint64_t page_size) {
  for (const Mapping& mapping : process.mappings) {
    if ((!mapping.file && mapping.kind != MappingKind::kVdso) || mapping.offset != 0 ||
        (!images_.empty() && mapping.range.start < images_.back().range.end)) {
      continue;
    }
    const ReadSome read = reader_of(memory_, mapping.range.start);
    // A real table of program headers is in the first page or so.
    auto elf = ElfImage::parse(
        [&](uint64_t offset, uint64_t size) { return read(offset, std::min(size, 64 * kKiB)); });
    if (!elf || elf->find(PT_LOAD) == nullptr) continue;
    Image image{mapping.range, &mapping, std::move(*elf)};
    // A file that was merely mapped, as by a debugger or a linker, has no code where it says.
    bool loaded = true;
    Address end = mapping.range.start;
    for (const Elf64_Phdr& segment : image.elf.segments) {
      if (segment.p_type != PT_LOAD) continue;
      const Range range = image.segment(segment);
      end = std::max(end, Address(round_up(range.end.value(), page_size)));
      const Mapping* there = process.mapping_at(range.start);
      if ((segment.p_flags & PF_X) && (there == nullptr || there->file != mapping.file))
        loaded = false;
    }
    if (mapping.kind != MappingKind::kVdso) image.range.end = end;
    if (loaded && !image.range.empty()) images_.push_back(std::move(image));
  }
}

const Loader::Image* Loader::image_at(Address address) const {
  const auto found = overlapping(images_, Range::of(address, 1));
  return found.empty() ? nullptr : found.data();
}

std::optional<Address> Loader::find_rendezvous(const Process& process) const {
  const Image* program = image_at(Address(abi_->auxv_value(process.auxv, AT_PHDR).value_or(0)));
  const Elf64_Phdr* dynamic = program == nullptr ? nullptr : program->elf.find(PT_DYNAMIC);
  if (dynamic == nullptr) return std::nullopt;
  const std::string table = reader_of(memory_, program->segment(*dynamic).start)(
      0, std::min(dynamic->p_memsz, 64 * kKiB));
  // It has the shape of an auxiliary vector: a tag, then a value.
  const auto value = abi_->auxv_value(table, DT_DEBUG);
  return value ? std::optional(Address(*value)) : std::nullopt;
}

void Loader::follow_link_map(Address first) {
  for (Address at = first; at != Address() && objects_.size() < kMostObjects;) {
    const std::string entry = reader_of(memory_, at)(0, (kNext + 1) * abi_->word_size);
    if (entry.size() < (kNext + 1) * abi_->word_size) return;
    const auto word = [&](uint64_t index) {
      return Address(abi_->word(entry, index * abi_->word_size));
    };
    const std::string name(up_to_nul(reader_of(memory_, word(kName))(0, PATH_MAX)));
    objects_.push_back({at, word(kDynamic), word(kName), name});
    at = word(kNext);
  }
}

}  // namespace memimg
