#include "criu-mem/elf/unlisted_files.h"

#include <climits>
#include <filesystem>

#include "criu-mem/model/loader.h"

namespace memimg {
namespace {

// The strings at the top of the first stack: the arguments, the environment and the program's path.
class StartingStrings {
 public:
  explicit StartingStrings(const ProcessRecord& process) {
    const Abi& abi = Abi::of(process.machine);
    const Address path(abi.auxv_value(process.auxv, AT_EXECFN).value_or(0));
    const Address below(abi.auxv_value(process.auxv, AT_RANDOM).value_or(0));
    program_ = up_to_nul(reader_of(process.memory, path)(0, PATH_MAX));
    const std::string all =
        reader_of(process.memory, below)(0, std::min(Range{below, path}.size(), kMiB));
    constexpr std::string_view kVariable("\0PWD=", 5);
    if (const size_t at = all.find(kVariable); at != std::string::npos)
      directory_ = up_to_nul(std::string_view(all).substr(at + kVariable.size()));
  }

  const std::string& program() const { return program_; }
  // By the directory that the process was started in, if its environment has that.
  std::string absolute(const std::string& path) const {
    if (path.starts_with('/') || directory_.empty()) return path;
    return (std::filesystem::path(directory_) / path).lexically_normal();
  }

 private:
  std::string program_;
  std::string directory_;
};

// Empty for the vdso, and for whatever no list has.
std::string path_of(const ProcessRecord& process, const Loader::Image& image,
                    const StartingStrings& strings) {
  if (image.range.contains(
          Address(Abi::of(process.machine).auxv_value(process.auxv, AT_PHDR).value_or(0))))
    return strings.program().empty() ? "" : strings.absolute(strings.program());
  return image.name.find('/') == std::string::npos ? "" : strings.absolute(image.name);
}

}  // namespace

std::vector<FileNoteEntry> infer_file_list(const ProcessRecord& process, uint64_t page_size) {
  if (Abi::find(process.machine) == nullptr) return {};
  const Loader loader(process, page_size);
  const StartingStrings strings(process);
  std::vector<FileNoteEntry> files;
  for (const Loader::Image& image : loader.images()) {
    const std::string path = path_of(process, image, strings);
    if (path.empty()) continue;
    const auto add = [&](Range range, uint64_t offset) {
      for (const Mapping& mapping : overlapping(process.mappings, range)) {
        Range part = mapping.range.intersect(range).intersect(image.range);
        if (!files.empty()) part.start = std::max(part.start, files.back().range.end);
        if (!part.empty()) files.push_back({part, offset + (part.start - range.start), path});
      }
    };
    // qemu-user leaves out an executable mapping that begins with ELF headers, and no other.
    if (image.elf.segments.empty()) add(image.first->range, 0);
    for (const Elf64_Phdr& segment : image.elf.segments) {
      if (segment.p_type != PT_LOAD || segment.p_filesz == 0) continue;
      const uint64_t start = image.segment(segment).start.value();
      add({Address(round_down(start, page_size)),
           Address(round_up(start + segment.p_filesz, page_size))},
          round_down(segment.p_offset, page_size));
    }
  }
  return files;
}

}  // namespace memimg
