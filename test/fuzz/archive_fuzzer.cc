// Unpacking. Whatever the archive says, nothing may be left beside it afterwards.
#include "criu-mem/files/container_files.h"
#include "criu-mem/operations/source.h"
#include "images/util/path.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  const std::string directory = fuzz::fresh_directory();
  fuzz::write_file(directory + "/archive", {data, size});
  fuzz::allowing_refusal([&] {
    int budget = 200;
    OpenOptions options;
    options.scratch_directory = directory;
    options.progress = [&](uint64_t /*done*/, uint64_t /*total*/) { return --budget > 0; };
    const Source source = find_source(directory + "/archive", options);
    if (const auto* found = std::get_if<StoredCheckpoint>(&source);
        found != nullptr && found->bundle) {
      const OpenByName member = [&](const std::string& name) {
        return found->store->open(*found->bundle, name, Store::Reach::kInside);
      };
      std::vector<std::string> warnings;
      const ContainerRecord container =
          read_container_record(member, warnings).value_or(ContainerRecord());
      ContainerFiles files(member, {}, container, {"/srv/table.dat"}, directory);
      if (!files.find("/srv/table.dat")) files.was_deleted("/srv/table.dat");
    }
  });
  fuzz::require(list_directory(directory).size() == 1);
  return 0;
}
