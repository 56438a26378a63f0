#pragma once

#include <map>

#include "criu-mem/capture/survey/address_space.h"
#include "criu-mem/capture/survey/area_reader.h"
#include "criu-mem/capture/survey/file_catalog.h"
#include "criu-mem/capture/survey/file_survey.h"
#include "criu-mem/capture/survey/shared_object.h"
#include "criu-mem/model/snapshot_builder.h"

namespace memimg {

// The maker of snapshots whose runs point into frozen processes. It copies nothing.
class Surveyor {
 public:
  Surveyor(int pid, const CaptureOptions& options);

  // Before each capture: does whatever can be done while the target runs.
  void prepare(FileChoice files);
  // Closes the files that were opened for a survey which is not going to happen.
  void abandon() { catalog_.let_files_go(); }

  std::vector<AddressSpace> look_at(const Freeze& freeze,
                                    const std::shared_ptr<Tracer>& tracer) const;

  // In the same freeze, after we have changed them.
  std::vector<Area> look_again_at(const AddressSpace& space) const {
    return area_reader_.read(space.process.live_tid());
  }

  // Whether prepare() saw a sign of any, and those that a freeze finds.
  bool expects_large_objects() const { return expects_large_objects_; }
  std::vector<SharedObject> large_objects(const std::vector<AddressSpace>& spaces) {
    return find_large_objects(spaces, catalog_, options_);
  }

  // The anonymous areas whose pages are to be captured.
  std::vector<Area> anonymous_areas(const AddressSpace& space) const;

  // A caller that has already scanned some ranges passes the result on.
  struct Scanned {
    RangeSet ranges;
    PageStates states;
  };
  using Scans = std::map<int, Scanned>;  // By pid.
  SnapshotBuilder survey(const std::vector<AddressSpace>& spaces, const Scans& scans = {},
                         const KnownPages& known = {});
  // Just the files, the shared objects and each process's own pages in private mappings of files,
  // which is not enough to build. The target may be running.
  SnapshotBuilder survey_files(const std::vector<AddressSpace>& spaces);

  std::string page_set_of(const AddressSpace& space) const;

 private:
  class Survey;

  void examine_files_of(int pid);

  int pid_;
  bool is_small_ = true;
  bool expects_large_objects_ = false;
  bool has_tried_iterator_ = false;
  CaptureOptions options_;
  FileChoice files_ = FileChoice::kWholePrograms;
  std::vector<SystemFact> system_;
  size_t namespace_depth_;
  AreaReader area_reader_;
  FileCatalog catalog_;
};

}  // namespace memimg
