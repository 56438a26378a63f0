// Unpacking. Whatever the archive says, nothing may be left beside it afterwards.
#include <cstdlib>

#include "criu-mem/files/container_files.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  const std::string directory = fuzz::fresh_directory();
  fuzz::write_file(directory + "/archive", {data, size});
  try {
    int budget = 200;
    const Unpacked unpacked =
        unpack(File::open(directory + "/archive"), directory,
               [&](uint64_t /*done*/, uint64_t /*total*/) { return --budget > 0; });
    if (unpacked.scratch)
      unpack_container_files(unpacked.checkpoint, unpacked, {"/srv/table.dat"}, directory);
  } catch (const Error&) {
    // That is the right answer to bad input.
  }
  if (list_directory(directory).size() != 1) std::abort();
  return 0;
}
