#include "criu-mem/capture/freezing/stub_room.h"

#include <unistd.h>

#include "criu-mem/capture/native/native.h"
#include "criu-mem/model/elf_image.h"

namespace memimg {
namespace {

// Fewer bytes where the target's memory cannot be read.
std::string read_what_is_there(const File& memory, Range range) {
  std::string bytes(range.size(), '\0');
  const ssize_t count = pread(memory.descriptor(), bytes.data(), bytes.size(),
                              static_cast<off_t>(range.start.value()));
  bytes.resize(std::max<ssize_t>(count, 0));
  return bytes;
}

std::optional<ElfImage> image_in(const File& memory, Range range) {
  return ElfImage::parse([&](uint64_t offset, uint64_t count) {
    if (offset >= range.size()) return std::string();
    return read_what_is_there(
        memory, Range::of(range.start + offset, std::min(count, range.size() - offset)));
  });
}

// What follows its ELF image.
std::optional<Range> tail_of_vdso(const File& memory, const Area& vdso) {
  const auto image = image_in(memory, vdso.range);
  if (!image) return std::nullopt;
  uint64_t used =
      image->header.e_shoff + uint64_t{image->header.e_shnum} * image->header.e_shentsize;
  for (const Elf64_Phdr& segment : image->segments)
    used = std::max(used, segment.p_offset + segment.p_memsz);
  if (used >= vdso.range.size()) return std::nullopt;
  return Range{vdso.range.start + used, vdso.range.end};
}

// The part of its last page that is in no segment. The file's next bytes show there, but the
// program has those at another address.
std::optional<Range> tail_of_code(const File& memory, std::span<const Area> areas,
                                  const Area& code) {
  const Area& first = areas_of_one_file(areas, code).front();
  const auto image = first.offset == 0 ? image_in(memory, first.range) : std::nullopt;
  if (!image) return std::nullopt;
  const uint64_t bias = image->bias(first.range.start);
  const uint64_t end = code.range.end.value();
  const uint64_t page = end - getpagesize();
  std::optional<uint64_t> used;
  for (const Elf64_Phdr& segment : image->segments) {
    const uint64_t start = bias + segment.p_vaddr;
    if (segment.p_type != PT_LOAD || start >= end || start + segment.p_memsz <= page) continue;
    if ((segment.p_flags & PF_X) == 0) return std::nullopt;
    used = std::max(used.value_or(0), start + segment.p_memsz);
  }
  if (!used || *used >= end) return std::nullopt;
  return Range{Address(*used), code.range.end};
}

// Rooms are counted from the end, so that every memimg has the same ones.
std::optional<StubRoom> room_in(const File& memory, std::optional<Range> tail, bool must_be_zero) {
  const std::string_view stub = kNative.injector->blank_stub;
  constexpr size_t kSignatureBytes = 8;
  const std::string bytes = tail ? read_what_is_there(memory, *tail) : "";
  if (!tail || bytes.size() != tail->size()) return std::nullopt;
  for (size_t end = bytes.size(); end >= stub.size(); end -= stub.size()) {
    const std::string contents = bytes.substr(end - stub.size(), stub.size());
    if (must_be_zero ? all_zero(bytes_of(contents))
                     : !contents.starts_with(stub.substr(0, kSignatureBytes)))
      return StubRoom{tail->start + (end - stub.size()), contents};
  }
  return std::nullopt;
}

}  // namespace

std::optional<StubRoom> find_stub_room(const File& memory, std::span<const Area> areas,
                                       Address pc) {
  const std::optional<uint64_t> reach = kNative.injector->reach;
  const auto is_usable = [&](const Area& area) {
    const uint64_t distance = std::max(pc, area.range.end) - std::min(pc, area.range.end);
    return area.has(Mapping::kExecute) && area.has(Mapping::kRead) && !area.has(Mapping::kWrite) &&
           !area.has(Mapping::kShared) &&
           (!reach || distance + 2 * static_cast<uint64_t>(getpagesize()) < *reach);
  };
  const auto vdso = std::ranges::find(areas, "[vdso]", &Area::name);
  if (vdso != areas.end() && is_usable(*vdso)) {
    if (auto room = room_in(memory, tail_of_vdso(memory, *vdso), /*must_be_zero=*/true))
      return room;
  }
  if (!reach) return std::nullopt;
  for (const Area& area : areas) {
    if (area.inode == 0 || !is_usable(area)) continue;
    if (auto room = room_in(memory, tail_of_code(memory, areas, area), /*must_be_zero=*/false))
      return room;
  }
  return std::nullopt;
}

}  // namespace memimg
