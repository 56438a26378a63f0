// A whole checkpoint: the input is "@@NAME\n" and that file's bytes, again and again. A name that
// begins with '^' is in the parent level. A manifest is given as its sealed file, but its checksums
// are made right here, or no mutation would get past them.
#include <unistd.h>

#include <filesystem>
#include <map>

#include "images/format/level.h"
#include "images/util/text.h"
#include "test/fuzz/exercise.h"

namespace memimg::fuzz {
namespace {

using Files = std::map<std::string, std::string>;

void reseal(const std::string& name, Files& files) {
  const auto found = files.find(name);
  pb::Sealed sealed;
  if (found == files.end() || found->second.size() < 8 ||
      !sealed.ParseFromString(found->second.substr(8)))
    return;
  pb::Manifest manifest;
  if (!manifest.ParseFromString(sealed.payload())) return;
  for (pb::ImageChecksum& image : *manifest.mutable_images()) {
    const auto listed = files.find(image.name());
    if (listed == files.end()) continue;
    image.set_size(listed->second.size());
    image.set_checksum(checksum(bytes_of(listed->second)).to_bytes());
  }
  found->second = seal(manifest);
}

void write_level(const std::string& directory, Files files) {
  reseal(names::kManifest, files);
  std::filesystem::create_directory(directory);
  for (const auto& [name, bytes] : files) {
    write_file(fmt::format("{}/{}", directory, name), bytes);
    // So that the seeds need not carry CRIU's pages.
    if (name.starts_with("pages-") && bytes.empty() && !files.contains(names::kManifest)) {
      File::open(fmt::format("{}/{}", directory, name), O_WRONLY).truncate(kMiB);
    }
  }
}

}  // namespace
}  // namespace memimg::fuzz

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  fuzz::Files child;
  fuzz::Files parent;
  for (std::string_view rest(data, size); rest.starts_with("@@");) {
    const std::string name(take_until(rest, '\n').substr(2));
    const std::string_view bytes = rest.substr(0, rest.find("@@"));
    rest.remove_prefix(bytes.size());
    if (name.size() < 4 || name.size() > 64 ||
        name.find_first_not_of("^abcdefghijklmnopqrstuvwxyz0123456789-.") != std::string::npos)
      continue;
    (name[0] == '^' ? parent[name.substr(1)] : child[name]) = bytes;
  }
  const std::string directory = fuzz::fresh_directory();
  fuzz::write_level(directory + "/1", parent);
  fuzz::write_level(directory + "/2", child);
  if (!child.contains(names::kParent))
    std::filesystem::create_symlink("../1", directory + "/2/parent");
  fuzz::exercise(directory + "/2", /*salvage=*/size % 2 == 1);
  return 0;
}
