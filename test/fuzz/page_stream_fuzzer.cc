// All that CRIU sends to a page server. A dump that is accepted must leave pagemaps that parse, and
// one that is not must leave nothing.
#include <unistd.h>

#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/receiving.h"
#include "images/format/level.h"
#include "images/util/path.h"
#include "test/fuzz/exercise.h"

namespace memimg::fuzz {
namespace {

// A peer that sends a recording in small pieces, and ignores the replies.
class RecordedPeer final : public Connection {
 public:
  explicit RecordedPeer(std::string_view recording) : unsent_(bytes_of(recording)) {}

  bool write(Bytes /*bytes*/) override { return true; }

 private:
  size_t read_some(MutableBytes out) override {
    const size_t count = std::min({out.size(), unsent_.size(), size_t{1500}});
    std::ranges::copy(unsent_.first(count), out.begin());
    unsent_ = unsent_.subspan(count);
    return count;
  }

  Bytes unsent_;
};

// Returns the names of the page sets that it has published at `place`.
std::vector<std::string> store_recorded_dump(std::string_view recording, const std::string& place) {
  StoreOptions options;
  options.sync = false;
  RecordedPeer peer(recording);
  std::vector<std::string> published;
  allowing_refusal([&] {
    CheckpointWriter writer(*local_store(), place, options, nullptr, getpagesize());
    Reception reception;
    reception.on_end = [&](DumpKind kind, const std::vector<std::string>& page_sets) {
      writer.finish_without_images(kind == DumpKind::kPreDump);
      published = page_sets;
    };
    const bool is_accepted = receive_dump(peer, writer, options, reception);
    require(is_accepted == !published.empty());
  });
  return published;
}

}  // namespace
}  // namespace memimg::fuzz

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  const std::string directory = fuzz::fresh_directory();
  const std::string place = directory + "/dump";
  const std::vector<std::string> page_sets = fuzz::store_recorded_dump({data, size}, place);
  fuzz::require(list_directory(directory).empty() == page_sets.empty());
  for (const std::string& page_set : page_sets) {
    const std::string path = join_path(place, names::pagemap(page_set));
    parse_pagemap(ImageReader(path, File::open(path).read_to_end(), Magic::kPagemap),
                  getpagesize());
  }
  return 0;
}
