#pragma once

#include "test/support/specimen.h"

namespace memimg::test {

// The specimen as a container's unpacked archive, "box", with none of its mapped files. Beside it
// are "right", its /srv/table.dat, and "wrong", which has the same size.
class BoxedSpecimen : public Specimen {
 public:
  BoxedSpecimen();

  // Runs `script` in the folder that has those. There, `put FILE PATH` copies a file and makes the
  // folders for it, and `image NAME FOLDER...` adds those layers as an image to the OCI layout
  // "oci", with any $settings in its configuration, and prints its id. `index NAME
  // IMAGE=ARCHITECTURE...` adds an index of such images.
  std::string in_shell(const std::string& script) const;

  // What memimg, run there with `arguments`, reads from the mapping of table.dat: "right",
  // "missing" or "wrong". `settings` are for env(1).
  std::string table(const Words& arguments = {"box"}, const Words& settings = {}) const;
  Outcome try_here(const Words& arguments, const Words& settings = {}) const;
};

}  // namespace memimg::test
