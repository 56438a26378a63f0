#pragma once

#include "images/util/file.h"

namespace memimg {

// One page of a file, mapped into this process: the very page that others have mapped.
class OwnPage {
 public:
  OwnPage(const File& file, uint64_t offset);
  OwnPage(const OwnPage&) = delete;
  OwnPage& operator=(const OwnPage&) = delete;
  ~OwnPage();

  Address address() const { return Address(reinterpret_cast<uintptr_t>(start_)); }
  // Empty if it cannot be had. A file that is cut short meanwhile raises no signal.
  std::string read() const;

 private:
  void* start_;
};

// The file's last page, if something has written past the file's end there: read() does not show
// that. Otherwise empty.
std::string overrun_last_page(const File& file);

}  // namespace memimg
