#pragma once

#include <map>

#include "criu-mem/capture/survey/address_space.h"
#include "criu-mem/capture/survey/area_reader.h"
#include "criu-mem/capture/survey/file_catalog.h"
#include "criu-mem/model/snapshot_data.h"

namespace memimg {

// Works out what frozen processes hold, as a snapshot whose runs point into them. It copies
// nothing.
class Surveyor {
 public:
  // How much of a deleted program or library is captured.
  enum class Files { kMappedParts, kWholePrograms };

  Surveyor(int pid, const CaptureOptions& options);

  // Before each capture: does whatever can be done while the target runs. After it: finish().
  void prepare();
  void finish() { catalog_.let_files_go(); }

  void choose(Files files) { files_ = files; }

  std::vector<AddressSpace> look_at(const std::vector<FrozenProcess>& frozen,
                                    const std::shared_ptr<Tracer>& tracer) const;

  // The anonymous areas whose pages are to be captured.
  std::vector<Area> anonymous_areas(const AddressSpace& space) const;

  // A caller that has already scanned some anonymous ranges passes the result on.
  struct Scanned {
    RangeSet ranges;
    PageStates states;
  };
  // `scanned` is empty, or parallel to `spaces`.
  std::shared_ptr<SnapshotData> survey(const std::vector<AddressSpace>& spaces,
                                       const std::vector<Scanned>& scanned = {});
  // Just the files and shared objects. The target may be running.
  std::shared_ptr<SnapshotData> survey_files(const std::vector<AddressSpace>& spaces);

  std::string page_set_of(const AddressSpace& space) const;

 private:
  class Survey;

  void examine_files_of(int pid);

  int pid_;
  bool is_small_ = true;
  bool has_tried_iterator_ = false;
  CaptureOptions options_;
  Files files_ = Files::kWholePrograms;
  size_t namespace_depth_;
  AreaReader area_reader_;
  FileCatalog catalog_;
};

}  // namespace memimg
