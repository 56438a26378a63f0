#include "criu-mem/checkpoint/file_table.h"

#include "criu-mem/checkpoint/criu_constants.h"
#include "criu-mem/model/file_evidence.h"
#include "images/runs/page_set_name.h"
#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {
namespace {

template <typename Record, typename Visit>
void for_each_record(ImageReader image, const Visit& visit) {
  for (Record record; image.next(record);) visit(record);
}

MappedFile describe(const pb::NamedFile& named, const std::string& image_path, std::endian order) {
  if (named.kind() > static_cast<uint32_t>(MappingKind::kSysV))
    fail_corrupt(image_path, "a file has an unknown kind");
  MappedFile file;
  if (named.has_kind()) file.kind = static_cast<MappingKind>(named.kind());
  file.path = named.has_exact_path() ? named.exact_path() : named.path();
  if (named.has_size()) file.size = named.size();
  if (named.has_modified_ns()) file.modified_ns = named.modified_ns();
  file.build_id = named.build_id();
  if (!named.has_build_id()) {
    for (const uint32_t word : named.build_id_words()) append(file.build_id, word, order);
  }
  return file;
}

}  // namespace

FileTable::FileTable(const Level& level, PagesOf pages_of, SnapshotBuilder& data,
                     std::endian byte_order)
    : level_(level), pages_of_(std::move(pages_of)), data_(data), byte_order_(byte_order) {
  for_each_record<pb::FileRecord>(level_.open_list("files.img", Magic::kFiles),
                                  [&](const auto& record) {
                                    if (record.has_named() || record.has_memory())
                                      records_[record.id()] = record;
                                  });
  for_each_record<pb::NamedFile>(level_.open_list("reg-files.img", Magic::kNamedFiles),
                                 [&](const auto& named) {
                                   records_[named.id()].set_id(named.id());
                                   *records_[named.id()].mutable_named() = named;
                                 });
  for_each_record<pb::MemoryInode>(level_.open_list("memfd.img", Magic::kMemoryInodes),
                                   [&](const auto& inode) { inodes_[inode.inode_id()] = inode; });
  for_each_record<pb::Remap>(level_.open_list("remap-fpath.img", Magic::kRemaps),
                             [&](pb::Remap remap) {
                               constexpr uint32_t kOldGhostBit = 1U << 31;
                               if (!remap.has_type() && (remap.target_id() & kOldGhostBit)) {
                                 remap.set_type(criu::kRemapGhost);
                                 remap.set_target_id(remap.target_id() & ~kOldGhostBit);
                               }
                               remaps_[remap.file_id()] = remap;
                             });
  for (const std::string& name : level_.image_names()) {
    if (between(name, "ipcns-shm-", ".img")) load_segments(name);
  }
  for (const pb::StoredFile& stored : level_.manifest().stored_files())
    stored_[stored.file_id()] = stored;
}

const Blob& FileTable::open_to_keep(const std::string& name) {
  const std::shared_ptr<const Blob> blob = level_.open_checked(name);
  data_.owners.push_back(blob);
  return *blob;
}

void FileTable::load_segments(const std::string& name) {
  const Blob& backing = open_to_keep(name);
  RawImageReader image(backing, Magic::kIpcSegments);
  for (pb::IpcSegment record; image.next(record);) {
    Segment& segment = segments_[record.identity().id()] = {record, {}};
    if (record.in_pagemap()) continue;
    segment.inline_contents.add(
        Run::stored(Range::of(Address(0), record.size()), backing, image.skip(record.size())));
    image.skip(round_up(record.size(), 4) - record.size());
  }
}

void FileTable::use_page_set(FileRecord& file, const std::string& page_set) {
  const Range all = mappable_range(file.size, data_.page_size);
  if (all.size() > 0) level_.listed(names::pagemap(page_set));
  file.page_set = page_set;
  file.runs = pages_of_(page_set).over(RunMap(Run::zero(all)));
}

void FileTable::use_ghost(FileRecord& file, uint32_t ghost_id) {
  const Blob& backing = open_to_keep(fmt::format("ghost-file-{:x}.img", ghost_id));
  RawImageReader image(backing, Magic::kGhost);
  pb::GhostHeader header;
  if (!image.next(header)) fail_corrupt(backing.name(), "it is truncated");
  RunMap runs;
  uint64_t size = header.size();
  if (header.chunked()) {
    for (pb::GhostChunk chunk; image.next(chunk);) {
      if (chunk.offset() > limits::kFileBytes)
        fail_corrupt(backing.name(), "a chunk is out of bounds");
      runs.add(Run::stored(Range::of(Address(chunk.offset()), chunk.length()), backing,
                           image.skip(chunk.length())));
    }
  } else {
    size = image.remaining();
    if (size < file.size.value_or(0)) fail_corrupt(backing.name(), "it is truncated");
    runs.add(Run::stored(Range::of(Address(0), size), backing, image.skip(size)));
  }
  file.kind = MappingKind::kDeletedFile;
  file.size = size;
  file.runs = runs.over(RunMap(Run::zero(mappable_range(size, data_.page_size))));
  file.part = FileRecord::Part::kWhole;
}

size_t FileTable::add_object(MappedFile description, uint64_t object_id) {
  const std::string page_set = shared_page_set(object_id);
  const auto [known, is_new] = by_identity_.try_emplace(page_set, data_.files.size());
  if (is_new) use_page_set(data_.files.emplace_back(std::move(description)), page_set);
  return known->second;
}

size_t FileTable::anonymous_object(uint64_t object_id) {
  return add_object({MappingKind::kSharedAnonymous, "/dev/zero", {}, {}, {}}, object_id);
}

size_t FileTable::sysv_segment(uint64_t object_id) {
  const auto segment = segments_.find(object_id);
  FileRecord file({MappingKind::kSysV, "/SYSV00000000", {}, {}, {}});
  if (segment != segments_.end()) {
    file.path = fmt::format("/SYSV{:08x}", segment->second.record.identity().key());
    file.size = segment->second.record.size();
    file.runs = segment->second.inline_contents.over(
        RunMap(Run::zero(mappable_range(file.size, data_.page_size))));
  } else {
    // CRIU saves a segment only with its IPC namespace.
    file.runs.add(Run::missing(Range::everything(), MissingReason::kNotSaved));
  }
  if (level_.has(names::pagemap(shared_page_set(object_id))) ||
      (segment != segments_.end() && segment->second.record.in_pagemap())) {
    return add_object(file, object_id);
  }
  return data_.add_file(std::move(file));
}

size_t FileTable::add_file(const pb::FileRecord& record) {
  if (!record.has_named()) {
    const auto inode = inodes_.find(record.memory().inode_id());
    if (inode == inodes_.end())
      fail_corrupt(level_.path("memfd.img"), "it lacks inode {}", record.memory().inode_id());
    const std::string& name = inode->second.name();
    const bool anonymous = kind_of_unlinked(name) == MappingKind::kSharedAnonymous;
    return add_object({anonymous ? MappingKind::kSharedAnonymous : MappingKind::kMemfd,
                       anonymous ? name : "/memfd:" + name,
                       inode->second.size(),
                       {},
                       {}},
                      inode->second.object_id());
  }

  FileRecord file(describe(record.named(), level_.path("files.img"), byte_order_));
  std::string identity =
      fmt::format("path {} {} {}", file.size.value_or(0), to_hex(file.build_id), file.path);
  const auto remap = remaps_.find(record.id());
  const bool is_ghost = remap != remaps_.end() && remap->second.type() == criu::kRemapGhost;
  if (is_ghost) identity = fmt::format("ghost {}", remap->second.target_id());
  // CRIU has a record for each time that a file was opened; we have one for each file.
  if (const auto known = by_identity_.find(identity);
      known != by_identity_.end() && !record.named().has_kind()) {
    return known->second;
  }
  if (const auto stored = stored_.find(record.id()); stored != stored_.end()) {
    use_page_set(file, stored->second.page_set());
    if (stored->second.whole()) file.part = FileRecord::Part::kWhole;
    file.unproven = stored->second.unproven();
  } else if (is_ghost) {
    use_ghost(file, remap->second.target_id());
  } else if (file.kind != MappingKind::kFile) {
    file.runs.add(Run::missing(Range::everything(), MissingReason::kNotSaved));
  } else if (remap != remaps_.end() && remap->second.type() == criu::kRemapLink &&
             has_file(remap->second.target_id())) {
    file.path = records_[remap->second.target_id()].named().path();
  }
  file.evidence = read_evidence(record.named().evidence());
  return by_identity_[identity] = data_.add_file(std::move(file));
}

// CRIU refuses to dump a mapping of any other character device, unless a plugin takes it.
bool FileTable::is_dev_zero(uint32_t id) const {
  const auto record = records_.find(id);
  if (record == records_.end()) return false;
  const pb::NamedFile& named = record->second.named();
  return named.has_mode() ? S_ISCHR(named.mode()) : named.path() == "/dev/zero";
}

size_t FileTable::file(uint32_t id) {
  if (const auto known = by_id_.find(id); known != by_id_.end()) return known->second;
  const auto record = records_.find(id);
  if (record == records_.end())
    fail_corrupt(level_.path("files.img"), "it lacks the mapped file {}", id);
  const size_t index = add_file(record->second);
  if (data_.files[index].original_id == 0) data_.files[index].original_id = id;
  return by_id_[id] = index;
}

}  // namespace memimg
