// ELF headers, each system's notes, and the loader's structures in the memory of a core.
#include "criu-mem/model/elf_image.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  if (!memimg::has_elf_magic({data, size})) return 0;
  const std::string path = memimg::fuzz::fresh_directory() + "/core";
  memimg::fuzz::write_file(path, {data, size});
  memimg::fuzz::exercise(path);
  return 0;
}
