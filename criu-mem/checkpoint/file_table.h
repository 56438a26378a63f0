#pragma once

#include <map>

#include "criu-mem/model/snapshot_builder.h"
#include "images/format/chain.h"
#include "proto/memory.pb.h"

namespace memimg {

// The files and shared objects of a checkpoint. Each is added to the snapshot, with whatever
// contents the checkpoint has for it, when something first refers to it.
class FileTable {
 public:
  // Gives the runs of a page set, as of the level.
  using PagesOf = std::function<RunMap(const std::string& page_set)>;

  // `byte_order` is that of the machine, in which CRIU cuts build ids into words.
  FileTable(const Level& level, PagesOf pages_of, SnapshotBuilder& data, std::endian byte_order);

  // These return an index into the snapshot's files.
  size_t file(uint32_t id);
  size_t anonymous_object(uint64_t object_id);
  size_t sysv_segment(uint64_t object_id);

  const FileRecord& at(size_t index) const { return data_.files[index]; }
  bool has_file(uint32_t id) const { return id != 0 && records_.contains(id); }
  // Whether it is the device, whose private mappings are anonymous memory.
  bool is_dev_zero(uint32_t id) const;

 private:
  struct Segment {
    pb::IpcSegment record;
    RunMap inline_contents;
  };

  const Blob& open_to_keep(const std::string& name);
  void load_segments(const std::string& name);
  size_t add_file(const pb::FileRecord& record);
  size_t add_object(MappedFile description, uint64_t object_id);
  void use_page_set(FileRecord& file, const std::string& page_set);
  void use_ghost(FileRecord& file, uint32_t ghost_id);

  const Level& level_;
  PagesOf pages_of_;
  SnapshotBuilder& data_;
  std::endian byte_order_;
  std::map<uint32_t, pb::FileRecord> records_;
  std::map<uint64_t, pb::MemoryInode> inodes_;
  std::map<uint32_t, pb::Remap> remaps_;
  std::map<uint64_t, Segment> segments_;
  std::map<uint32_t, pb::StoredFile> stored_;
  std::map<uint32_t, size_t> by_id_;
  std::map<std::string, size_t> by_identity_;
};

}  // namespace memimg
