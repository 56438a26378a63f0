#pragma once

#include "images/util/file.h"

namespace memimg {

// An action script that holds CRIU's restore once the processes have their mappings, and before
// they run or their network is unlocked. If the gate ends or we die first, the restore fails.
class ResumeGate {
 public:
  ResumeGate();

  // Whether this machine would run it.
  bool works() const;
  // For CRIU's action-script option.
  std::string script_path() const;

  // It has input once CRIU is waiting.
  int descriptor() const { return arrivals_.first.descriptor(); }
  bool is_reached() const;
  void open() const;

 private:
  std::pair<File, File> arrivals_;
  std::pair<File, File> answers_;
  File script_;
};

}  // namespace memimg
