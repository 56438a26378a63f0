#include "criu-mem/analysis/module_file.h"

#include <cxxabi.h>
#include <dwarf.h>
#include <sys/mman.h>
#include <unistd.h>

#include "criu-mem/analysis/debug_file.h"
#include "criu-mem/model/file_copy.h"
#include "criu-mem/model/file_evidence.h"

namespace memimg {
namespace {

template <typename T>
using Malloced = std::unique_ptr<T, decltype(&std::free)>;

std::string demangled(const char* symbol) {
  if (symbol == nullptr) return {};
  const std::string_view versioned = symbol;
  const std::string name(versioned.substr(0, versioned.find('@')));
  const Malloced<char> readable(name.starts_with("_Z")
                                    ? abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr)
                                    : nullptr,
                                std::free);
  return readable ? readable.get() : name;
}

// A file that is not in the snapshot or was not checked is never looked for.
int find_no_file(Dwfl_Module* /*module*/, void** /*data*/, const char* /*name*/,
                 Dwarf_Addr /*base*/, char** /*file_name*/, Elf** /*elf*/) {
  return -1;
}

constexpr Dwfl_Callbacks kCallbacks{find_no_file, find_debug_file, nullptr, nullptr};
constexpr uint64_t kLargestCopy = kGiB;

File file_in_memory(const Loader::Image& image) {
  return {memfd_create("memimg", MFD_CLOEXEC), "a copy of " + image.name};
}

// Copies what `runs` has of `range` to `offset`.
void copy_range(const RunMap& runs, Range range, const File& out, uint64_t offset) {
  if (offset > kLargestCopy) return;
  const RunMap wanted =
      runs.only(RangeSet(Range::of(range.start, std::min(range.size(), kLargestCopy)))).as_stored();
  for_each_batch(wanted.ranges(ExtentKind::kStored), [&](const Batch& batch) {
    wanted.read(batch);
    batch.for_each_range(
        [&](Range part, Bytes bytes) { out.write_at(offset + (part.start - range.start), bytes); });
  });
}

// Not open unless the snapshot has the image's file.
File open_own_file(const SnapshotData& data, const Loader::Image& image) {
  if (!image.file) return {};
  const FileRecord& file = data.files()[*image.file];
  if (image.file_offset != 0) {
    const Address start(image.file_offset);
    const auto elf = ElfImage::parse(reader_of(file.runs, start));
    if (!elf || !file.is_found() || elf->header.e_shoff == 0) return {};
    File copy = file_in_memory(image);
    copy_range(file.runs,
               Range::of(start, elf->header.e_shoff +
                                    uint64_t{elf->header.e_shnum} * elf->header.e_shentsize),
               copy, 0);
    return copy;
  }
  if (file.on_disk) return File::try_open(file.on_disk->path());
  if (!can_copy(file)) return {};
  File copy = file_in_memory(image);
  write_sparse(lay_out_file(file), copy, {});
  return copy;
}

// The segments put back in their places in a file, which has dynamic symbols and unwind tables but
// no sections. Not open if memory has little more than the headers.
File rebuild_from_memory(const RunMap& memory, const Loader::Image& image) {
  File copy = file_in_memory(image);
  if (image.first->kind == MappingKind::kVdso) {
    copy_range(memory, image.range, copy, 0);
    return copy;
  }
  const Elf64_Phdr* tables = image.elf.find(PT_GNU_EH_FRAME);
  if (tables == nullptr) tables = image.elf.find(PT_ARM_EXIDX);
  if (tables == nullptr || reader_of(memory, image.segment(*tables).start)(0, 1).empty()) return {};
  uint64_t size = 0;
  for (const Elf64_Phdr& segment : image.elf.segments) {
    if (segment.p_type != PT_LOAD) continue;
    copy_range(memory, Range::of(image.segment(segment).start, segment.p_filesz), copy,
               segment.p_offset);
    size = std::max(size, segment.p_offset + segment.p_filesz);
  }
  copy.truncate(std::min(size, kLargestCopy));
  drop_section_headers(copy, image.elf.word_size);
  return copy;
}

// For an image whose headers are not in memory: by the segment that its first mapping shows.
std::optional<uint64_t> bias_of_fragment(const ElfImage& elf, const Mapping& first) {
  if (first.offset == 0) return elf.bias(first.range.start);
  for (const Elf64_Phdr& segment : elf.segments) {
    if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X) &&
        first.offset < segment.p_offset + segment.p_filesz)
      return first.range.start.value() - first.offset + segment.p_offset - segment.p_vaddr;
  }
  return std::nullopt;
}

void add_inlined(Dwfl_Module* module, Address address, std::vector<Frame>& frames) {
  Dwarf_Addr bias = 0;
  Dwarf_Die* unit = dwfl_module_addrdie(module, address.value(), &bias);
  Dwarf_Die* found = nullptr;
  if (unit == nullptr || dwarf_getscopes(unit, address.value() - bias, &found) <= 0) return;
  const Malloced<Dwarf_Die> lexical(found, std::free);
  // Those scopes lead to where an inlined function was defined; these lead to where it was
  // called.
  const int count = dwarf_getscopes_die(lexical.get(), &found);
  if (count <= 0) return;
  const Malloced<Dwarf_Die> scopes(found, std::free);
  Dwarf_Files* files = nullptr;
  dwarf_getsrcfiles(unit, &files, nullptr);
  for (Dwarf_Die& scope : std::span(scopes.get(), count)) {
    if (dwarf_tag(&scope) != DW_TAG_inlined_subroutine) continue;
    const char* name = dwarf_diename(&scope);
    frames.back().function = name == nullptr ? "" : name;
    frames.back().inlined = true;
    Dwarf_Attribute attribute;
    Dwarf_Word file_index = 0;
    Dwarf_Word line = 0;
    dwarf_formudata(dwarf_attr(&scope, DW_AT_call_file, &attribute), &file_index);
    dwarf_formudata(dwarf_attr(&scope, DW_AT_call_line, &attribute), &line);
    const char* file = dwarf_filesrc(files, file_index, nullptr, nullptr);
    frames.emplace_back().file = file == nullptr ? "" : file;
    frames.back().line = static_cast<int>(line);
  }
}

}  // namespace

ModuleFile::ModuleFile(const SnapshotData& data, const ProcessRecord& process,
                       const Loader::Image& image)
    : session_(dwfl_begin(&kCallbacks), dwfl_end), code_mask_(Abi::of(process.machine).code_mask) {
  if (!session_) throw std::bad_alloc();
  File file = open_own_file(data, image);
  if (!file.is_open()) file = rebuild_from_memory(process.memory, image);
  const auto elf = file.is_open() ? ElfImage::parse(reader_of(file)) : std::nullopt;
  if (!elf || elf->header.e_machine != Abi::of(process.machine).elf_machine) return;
  const auto bias = image.elf.segments.empty() ? bias_of_fragment(*elf, *image.first)
                                               : image.elf.bias(image.range.start);
  const int descriptor = bias ? fcntl(file.descriptor(), F_DUPFD_CLOEXEC, 0) : -1;
  if (descriptor < 0) return;
  // It takes the descriptor only if it succeeds.
  module_ = dwfl_report_elf(session_.get(), image.name.c_str(), file.path().c_str(), descriptor,
                            *bias, true);
  if (module_ == nullptr) close(descriptor);
  dwfl_report_end(session_.get(), nullptr, nullptr);
  if (const Elf64_Phdr* index =
          process.machine == Machine::kArm ? elf->find(PT_ARM_EXIDX) : nullptr)
    arm_index_ = Range::of(Address(*bias + index->p_vaddr), index->p_memsz);
}

std::vector<Frame> ModuleFile::symbolise(Address address) const {
  std::vector<Frame> frames(1);
  if (module_ == nullptr) return frames;
  const std::string symbol = demangled(dwfl_module_addrname(module_, address.value()));
  if (Dwfl_Line* line = dwfl_module_getsrc(module_, address.value())) {
    const char* file = dwfl_lineinfo(line, nullptr, &frames[0].line, nullptr, nullptr, nullptr);
    frames[0].file = file == nullptr ? "" : file;
    add_inlined(module_, address, frames);
  }
  // Symbols such as $t only mark what kind of code follows.
  if (!symbol.starts_with('$')) frames.back().function = symbol;
  return frames;
}

std::optional<Address> ModuleFile::function_at(Address address) const {
  GElf_Off offset = 0;
  GElf_Sym symbol{};
  if (module_ == nullptr ||
      dwfl_module_addrinfo(module_, address.value(), &offset, &symbol, nullptr, nullptr, nullptr) ==
          nullptr ||
      offset >= symbol.st_size)
    return std::nullopt;
  // The symbol of a Thumb function is odd, and libdw does not always allow for that.
  return Address((address - offset).value() & code_mask_);
}

std::optional<Step> ModuleFile::step(const ProcessView& view, const Registers& frame) const {
  if (module_ == nullptr) return std::nullopt;
  for (const auto tables : {dwfl_module_eh_cfi, dwfl_module_dwarf_cfi}) {
    Dwarf_Addr bias = 0;
    Dwarf_CFI* information = tables(module_, &bias);
    Dwarf_Frame* found = nullptr;
    if (information == nullptr ||
        dwarf_cfi_addrframe(information, frame.place().value() - bias, &found) != 0)
      continue;
    const Malloced<Dwarf_Frame> rules(found, std::free);
    return step_by_rules(view, rules.get(), bias, frame);
  }
  return std::nullopt;
}

}  // namespace memimg
