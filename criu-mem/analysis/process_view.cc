#include "criu-mem/analysis/process_view.h"

namespace memimg {
namespace {

// The smallest page: a read from a frozen process costs about the same for all of it.
constexpr uint64_t kViewBlockBytes = 4 * kKiB;

}  // namespace

ProcessView::ProcessView(const SnapshotData& data, const ProcessRecord& process,
                         const Loader& loader)
    : data_(data), process_(process), loader_(loader), abi_(Abi::of(process.machine)) {
  std::vector<Range> ranges;
  for (const Mapping& mapping : process.mappings) {
    if (mapping.has(Mapping::kExecute)) ranges.push_back(mapping.range);
  }
  for (const Loader::Image& image : loader.images()) {
    if (image.elf.segments.empty()) ranges.push_back(image.range);
    for (const Elf64_Phdr& segment : image.elf.segments) {
      if (segment.p_type == PT_LOAD && (segment.p_flags & PF_X))
        ranges.push_back(image.segment(segment));
    }
  }
  maybe_code_ = RangeSet(std::move(ranges));
}

const std::string& ProcessView::block_at(Address start) const {
  constexpr size_t kMostBlocks = 1024;
  if (blocks_.size() >= kMostBlocks) blocks_.clear();
  const auto [block, is_new] = blocks_.try_emplace(start.value());
  if (is_new) block->second = reader_of(process_.memory)(start.value(), kViewBlockBytes);
  return block->second;
}

std::string ProcessView::bytes(Address start, uint64_t size) const {
  if (size <= kViewBlockBytes) {
    const uint64_t skipped = start.value() % kViewBlockBytes;
    const std::string& first = block_at(start - skipped);
    std::string cached = first.substr(std::min<uint64_t>(skipped, first.size()), size);
    if (cached.size() < size && first.size() == kViewBlockBytes)
      cached.append(block_at(start + cached.size()), 0, size - cached.size());
    if (cached.size() == size) return cached;
  }
  std::string found = reader_of(process_.memory, start)(0, size);
  if (found.size() < size) found += from_module_file(start + found.size(), size - found.size());
  return found;
}

std::string ProcessView::from_module_file(Address start, uint64_t size) const {
  const Loader::Image* image = loader_.image_at(start);
  if (image == nullptr || !image->file) return {};
  for (const Elf64_Phdr& segment : image->elf.segments) {
    const Range range = image->segment(segment);
    if (segment.p_type != PT_LOAD || (segment.p_flags & PF_W) || !range.contains(start)) continue;
    return reader_of(data_.files()[*image->file].runs,
                     Address(image->file_offset + segment.p_offset))(
        start - range.start, std::min(size, range.end - start));
  }
  return {};
}

std::vector<uint64_t> ProcessView::words(Range range) const {
  const std::string all = bytes(range.start, range.size());
  std::vector<uint64_t> values(all.size() / abi_.word_size);
  for (size_t i = 0; i < values.size(); ++i) values[i] = abi_.word(all, i * abi_.word_size);
  return values;
}

std::optional<uint64_t> ProcessView::number(Address address, uint64_t size) const {
  std::string digits = bytes(address, size);
  if (digits.size() < size) return std::nullopt;
  if (abi_.byte_order == std::endian::big) std::ranges::reverse(digits);
  digits.resize(sizeof(uint64_t));
  return load<uint64_t>(digits, 0);
}

bool ProcessView::is_code(Address address) const {
  if (!maybe_code_.contains(address)) return false;
  const Mapping* mapping = process_.mapping_at(address);
  if (mapping != nullptr && mapping->has(Mapping::kExecute)) return true;
  // A core has no permissions for memory that it has no segment for.
  const auto runs = process_.own.in(Range::of(address, 1));
  return runs.empty() || runs[0].kind == ExtentKind::kMissing;
}

bool ProcessView::is_writable(Address address) const {
  const Mapping* mapping = process_.mapping_at(address);
  return mapping != nullptr && mapping->has(Mapping::kWrite);
}

}  // namespace memimg
