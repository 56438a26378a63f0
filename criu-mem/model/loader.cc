#include "criu-mem/model/loader.h"

#include <climits>

namespace memimg {
namespace {

constexpr size_t kMostObjects = 1 << 14;
constexpr size_t kMostNamespaces = 16;

// How far an image's first mapping can be from one of its others.
constexpr size_t kMostMappings = 32;

// Words of struct r_debug and struct link_map. The version is an int.
enum Rendezvous {
  kVersion = 0,
  kFirstObject = 1,
  kBreakpoint = 2,
  kLoaderBase = 4,
  kNextNamespace = 5
};
enum LinkMap { kBias = 0, kName = 1, kDynamic = 2, kNext = 3, kPrevious = 4 };

// Whether `later` could be a further segment of the file that `earlier` maps.
bool continues_file(const Mapping& earlier, const Mapping& later) {
  constexpr uint64_t kLargestGap = 2 * kMiB;
  return earlier.file == later.file && earlier.offset <= later.offset &&
         later.range.start - earlier.range.end <= kLargestGap;
}

}  // namespace

Loader::Loader(const ProcessRecord& process, uint64_t page_size)
    : process_(process),
      memory_(process.memory),
      abi_(Abi::find(process.machine)),
      page_size_(page_size) {
  if (abi_ == nullptr) return;
  // What the kernel and the loader list comes first, so that no look-alike can take its place.
  const Address entry = auxv_address(AT_ENTRY);
  add_listed(Address(round_down(auxv_address(AT_PHDR).value(), page_size)), entry,
             [&](const Image& image) {
               return image.elf.bias(image.range.start) + image.elf.header.e_entry == entry.value();
             });
  const auto word = [&](Address base, uint64_t index) {
    return pointer_at(base + index * abi_->word_size).value_or(Address());
  };
  for (Address at = find_rendezvous().value_or(Address());
       at != Address() && rendezvous_.size() < kMostNamespaces;) {
    rendezvous_.push_back(at);
    follow_link_map(word(at, kFirstObject));
    const std::string version = reader_of(memory_, at)(0, sizeof(int32_t));
    at = version.size() == sizeof(int32_t) && load<int32_t>(version, 0, abi_->byte_order) >= 2
             ? word(at, kNextNamespace)
             : Address();
  }
  for (const Object& object : objects_) {
    add_listed(Address(object.bias), object.dynamic, [&](const Image& image) {
      const Elf64_Phdr* dynamic = image.elf.find(PT_DYNAMIC);
      return dynamic != nullptr && image.segment(*dynamic).start == object.dynamic;
    });
  }
  for (const Mapping& mapping : process.mappings) {
    if (mapping.has(Mapping::kExecute) || mapping.kind == MappingKind::kVdso)
      add_executable(mapping);
  }
  name_images();
  parsed_.clear();
}

std::optional<Address> Loader::pointer_at(Address address) const {
  const std::string bytes = reader_of(memory_, address)(0, abi_->word_size);
  if (bytes.size() < abi_->word_size) return std::nullopt;
  return Address(abi_->word(bytes, 0));
}

Address Loader::auxv_address(uint64_t type) const {
  return Address(abi_ == nullptr ? 0 : abi_->auxv_value(process_.auxv, type).value_or(0));
}

const Loader::Image* Loader::image_at(Address address) const {
  const auto found = overlapping(images_, Range::of(address, 1));
  return found.empty() ? nullptr : found.data();
}

// The kernel's idea of both is wrong if the linker was run as a program, to load another.
const Loader::Image* Loader::program() const {
  const Image* listed = objects_.empty() ? nullptr : image_at(objects_.front().dynamic);
  return listed != nullptr ? listed : image_named_by(AT_PHDR);
}

const Loader::Image* Loader::linker() const {
  return image_named_by(program() == image_named_by(AT_PHDR) ? AT_BASE : AT_PHDR);
}

// The image that would be loaded at `start`, if ELF headers are there.
const std::optional<Loader::Image>& Loader::parse_at(Address start) {
  const auto [known, is_new] = parsed_.try_emplace(start);
  std::optional<Image>& image = known->second;
  const Mapping* mapping = process_.mapping_at(start);
  if (!is_new || mapping == nullptr) return image;
  const ReadSome read = reader_of(memory_, start);
  // A real table of program headers is in the first page or so.
  auto elf = ElfImage::parse(
      [&](uint64_t offset, uint64_t size) { return read(offset, std::min(size, 64 * kKiB)); });
  if (!elf || elf->find(PT_LOAD) == nullptr) return image;
  image = Image{{start, start}, mapping, std::move(*elf)};
  for (const Elf64_Phdr& segment : image->elf.segments) {
    if (segment.p_type != PT_LOAD) continue;
    image->range.end = std::max(image->range.end,
                                Address(round_up(image->segment(segment).end.value(), page_size_)));
  }
  if (mapping->kind == MappingKind::kVdso) image->range.end = mapping->range.end;
  return image;
}

// Adds an image that `fits`. It begins at `hint`, or else with a mapping at or before `inside`.
bool Loader::add_image(Address hint, Address inside, const Test& fits) {
  const auto add_at = [&](Address start) {
    std::optional<Image> image = parse_at(start);
    if (!image || image->elf.header.e_machine != abi_->elf_machine || !fits(*image)) return false;
    find_file(*image);
    insert(std::move(*image));
    return true;
  };
  if (add_at(hint)) return true;
  const auto before = overlapping(process_.mappings, {Address(), inside + 1});
  for (size_t back = 1; back <= std::min(before.size(), kMostMappings); ++back) {
    const Address start = before[before.size() - back].range.start;
    if (image_at(start) != nullptr) break;
    if (add_at(start)) return true;
  }
  return false;
}

void Loader::add_listed(Address hint, Address inside, const Test& fits) {
  if (inside == Address() || image_at(inside) != nullptr || add_image(hint, inside, fits)) return;
  const Mapping* first = process_.mapping_at(hint);
  if (first == nullptr || first->range.start != hint || first->offset != 0 || inside < hint) return;
  Image image = without_headers(*first);
  // Headers that do not fit are those of a file that only has the right path.
  image.has_wrong_file = parse_at(hint) && memory_.in(first->range)[0].kind == ExtentKind::kInFile;
  if (image.has_wrong_file) image.file.reset();
  insert(std::move(image));
}

void Loader::add_executable(const Mapping& mapping) {
  const Address start = mapping.range.start;
  if (image_at(start) != nullptr || mapping.kind == MappingKind::kDevice) return;
  const auto has_code_there = [&](const Image& image) {
    return std::ranges::any_of(image.elf.segments, [&](const Elf64_Phdr& segment) {
      const Range range = image.segment(segment);
      if (segment.p_type != PT_LOAD || !(segment.p_flags & PF_X) ||
          start.value() < round_down(range.start.value(), page_size_) || start >= range.end)
        return false;
      // A file that is merely mapped, as by a symbolizer, has other bytes at that distance.
      return !mapping.file || mapping.file != image.first->file ||
             mapping.offset - image.first->offset == segment.p_offset + (start - range.start);
    });
  };
  if (add_image(start, start, has_code_there)) return;
  if (mapping.kind != MappingKind::kFile && mapping.kind != MappingKind::kDeletedFile) return;
  Image image = without_headers(mapping);
  const std::string magic = reader_of(memory_, image.range.start)(0, SELFMAG);
  const bool is_other_format =
      image.first->offset == 0 && magic.size() == SELFMAG && !has_elf_magic(magic);
  if (!is_other_format) insert(std::move(image));
}

// The image that is `mapping`, and its neighbours that map the rest of the same file.
Loader::Image Loader::without_headers(const Mapping& mapping) const {
  const Mapping* first = &mapping;
  const Mapping* last = &mapping;
  // Bounded, so that a file in very many pieces costs no more than its pieces.
  constexpr ptrdiff_t kMostPieces = 256;
  const Mapping* lowest = first - std::min(first - process_.mappings.data(), kMostPieces);
  const Mapping* highest = last + std::min(&process_.mappings.back() - last, kMostPieces);
  while (first->offset != 0 && first != lowest && continues_file(first[-1], *first) &&
         image_at(first[-1].range.start) == nullptr)
    --first;
  while (last != highest && last[1].offset != 0 && continues_file(*last, last[1])) ++last;
  return {{first->range.start, last->range.end}, first, {}, mapping.name, mapping.file};
}

// Code is moved more often than data, so the last segment is asked first.
void Loader::find_file(Image& image) const {
  for (auto segment = image.elf.segments.rbegin(); segment != image.elf.segments.rend();
       ++segment) {
    const Address start = image.segment(*segment).start;
    const Mapping* mapping = process_.mapping_at(start);
    if (segment->p_type != PT_LOAD || segment->p_filesz == 0 || mapping == nullptr ||
        !mapping->file)
      continue;
    const uint64_t offset = mapping->offset + (start - mapping->range.start);
    if (offset < segment->p_offset || mapping->has(Mapping::kHugetlb) ||
        mapping->kind == MappingKind::kSharedAnonymous)
      continue;
    image.name = mapping->name;
    image.file = mapping->file;
    image.file_offset = offset - segment->p_offset;
    return;
  }
}

// It gives way to those that are there already.
void Loader::insert(Image image) {
  if (image_at(image.range.start) != nullptr || image.range.empty()) return;
  const auto next = std::ranges::upper_bound(images_, image.range.start, {},
                                             [](const Image& other) { return other.range.start; });
  if (next != images_.end()) image.range.end = std::min(image.range.end, next->range.start);
  images_.insert(next, std::move(image));
}

// For those that no file's mapping names.
void Loader::name_images() {
  const auto offer = [&](Address inside, const std::string& name) {
    const auto found = overlapping(images_, Range::of(inside, 1));
    if (!found.empty() && found[0].name.empty()) images_[found.data() - images_.data()].name = name;
  };
  for (Image& image : images_) {
    if (image.first->kind == MappingKind::kVdso) image.name = image.first->name;
  }
  for (const Object& object : objects_) {
    offer(object.dynamic, object.name);
    offer(Address(object.bias), object.name);
  }
  offer(auxv_address(AT_PHDR), process_.name);
}

std::optional<Address> Loader::find_rendezvous() const {
  const Image* program = image_named_by(AT_PHDR);
  if (const Elf64_Phdr* dynamic = program == nullptr ? nullptr : program->elf.find(PT_DYNAMIC)) {
    const std::string table = reader_of(memory_, program->segment(*dynamic).start)(
        0, std::min(dynamic->p_memsz, 64 * kKiB));
    // It has the shape of an auxiliary vector: a tag, then a value.
    if (const auto value = abi_->auxv_value(table, DT_DEBUG)) return Address(*value);
  }
  if (auxv_address(AT_BASE) != Address()) return search_for_rendezvous(auxv_address(AT_BASE));
  // The loader may have been run as a program.
  return program == nullptr ? std::nullopt : search_for_rendezvous(program->range.start);
}

// It is among the loader's variables, and has the loader's own address in it.
std::optional<Address> Loader::search_for_rendezvous(Address loader) const {
  constexpr uint64_t kLargestLoader = 4 * kMiB;
  constexpr uint64_t kMostVariables = 64 * kKiB;
  const uint64_t size = abi_->word_size;
  const Range whole = Range::of(loader, kLargestLoader);
  const auto mappings = overlapping(process_.mappings, whole);
  for (const Mapping& mapping : mappings.first(std::min(mappings.size(), kMostMappings))) {
    if (!mapping.has(Mapping::kWrite)) continue;
    const Range range = mapping.range.intersect(Range::of(mapping.range.start, kMostVariables));
    for (const Run& run : memory_.in(range)) {
      if (run.kind != ExtentKind::kStored) continue;
      // A little more, in case it lies across two runs.
      const Address start = std::max(run.range.start, range.start);
      const std::string bytes =
          reader_of(memory_, start)(0, run.range.intersect(range).size() + kLoaderBase * size);
      for (size_t at = 0; at + (kLoaderBase + 1) * size <= bytes.size(); at += size) {
        const auto word = [&](uint64_t index) {
          return Address(abi_->word(bytes, at + index * size));
        };
        const auto version = load<int32_t>(bytes, at, abi_->byte_order);
        if ((version == 1 || version == 2) && word(kLoaderBase) == loader &&
            whole.contains(word(kBreakpoint)) &&
            pointer_at(word(kFirstObject) + kPrevious * size) == Address())
          return start + at;
      }
    }
  }
  return std::nullopt;
}

void Loader::follow_link_map(Address first) {
  for (Address at = first; at != Address() && objects_.size() < kMostObjects;) {
    const std::string entry = reader_of(memory_, at)(0, (kNext + 1) * abi_->word_size);
    if (entry.size() < (kNext + 1) * abi_->word_size) return;
    const auto word = [&](uint64_t index) {
      return Address(abi_->word(entry, index * abi_->word_size));
    };
    const std::string name(up_to_nul(reader_of(memory_, word(kName))(0, PATH_MAX)));
    objects_.push_back({at, word(kDynamic), word(kName), name, word(kBias).value()});
    at = word(kNext);
  }
}

}  // namespace memimg
