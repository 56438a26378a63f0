#pragma once

#include <elfutils/libdwfl.h>

#include <memimg/analysis.h>

#include "criu-mem/analysis/call_frames.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// One loaded image's symbols, lines and unwind tables, through libdw. They come from its file if
// the snapshot has that, and otherwise from what memory holds of it. It may have none.
class ModuleFile {
 public:
  ModuleFile(const SnapshotData& data, const ProcessRecord& process, const Loader::Image& image);

  bool is_open() const { return module_ != nullptr; }

  // The function at `address`, after those that are inlined into it there.
  std::vector<Frame> symbolise(Address address) const;
  // The start of that function, if it has a symbol.
  std::optional<Address> function_at(Address address) const;
  // Nothing if no call frame information covers the frame.
  std::optional<Step> step(const ProcessView& view, const Registers& frame) const;
  // Empty except on 32-bit ARM.
  Range arm_index() const { return arm_index_; }

 private:
  std::unique_ptr<Dwfl, decltype(&dwfl_end)> session_;
  uint64_t code_mask_;
  Dwfl_Module* module_ = nullptr;
  Range arm_index_;
};

}  // namespace memimg
