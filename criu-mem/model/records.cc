#include "criu-mem/model/records.h"

#include <array>

#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {

std::string join_arguments(std::string arguments) {
  std::ranges::replace(arguments, '\0', ' ');
  arguments.resize(arguments.find_last_not_of(' ') + 1);
  return arguments;
}

void check_mappings(const Process& process, const std::string& source) {
  if (process.mappings.size() > limits::kMappings)
    fail_corrupt(source, "it has over {} mappings", limits::kMappings);
  Address previous_end;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.range.empty() || mapping.range.start < previous_end ||
        mapping.range.end > Range::everything().end - limits::kMaxPageSize ||
        (mapping.file && mapping.offset > UINT64_MAX - mapping.range.size())) {
      fail_corrupt(source, "the mapping at {} is empty, out of order or out of bounds",
                   mapping.range.start);
    }
    previous_end = mapping.range.end;
  }
}

void require_linux(const ProcessRecord& process, std::string_view what) {
  constexpr std::array kNames{"Linux",   "FreeBSD", "NetBSD",
                              "OpenBSD", "Solaris", "an unknown system"};
  if (process.system == OperatingSystem::kLinux) return;
  fail(ErrorCode::kUnsupported, "a core from {} cannot {}; {}",
       kNames.at(static_cast<size_t>(process.system)), what, describe(Remedy::kOnlyRead));
}

MappingKind kind_of_unlinked(std::string_view path) {
  if (path == "/dev/zero" || path == "/anon_hugepage") return MappingKind::kSharedAnonymous;
  if (path.starts_with("/memfd:")) return MappingKind::kMemfd;
  if (path.starts_with("/SYSV") && parse_number(path.substr(5), 16)) return MappingKind::kSysV;
  if (path == "/[aio]" || path == "/secretmem") return MappingKind::kDevice;
  return MappingKind::kDeletedFile;
}

Range mappable_range(std::optional<uint64_t> size, uint64_t page_size) {
  return Range::of(Address(0),
                   round_up(std::min(size.value_or(UINT64_MAX), limits::kFileBytes), page_size));
}

}  // namespace memimg
