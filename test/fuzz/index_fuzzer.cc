// The index of a pushed level. The input is compressed here and given a manifest that agrees with
// it, or no mutation would get past those checks. In a level that opens, every byte of a file must
// lie in a chunk, and fetching a part must give each of its chunks once.
#include "images/remote/remote_level.h"
#include "images/runs/codec.h"
#include "test/fuzz/exercise.h"

namespace memimg::fuzz {
namespace {

// Serves one index, and zeros for every other blob.
class OneIndex final : public Repository {
 public:
  explicit OneIndex(std::string packed) : Repository({}), packed_(std::move(packed)) {}

  void read_blob(const Descriptor& blob, Range range, const ByteSink& sink) override {
    require(range.end.value() <= blob.size);
    const bool is_index = blob.media_type.starts_with(PushedLevel::index_type(false));
    sink(bytes_of(is_index ? packed_ : std::string(range.size(), '\0')));
  }

  // Reading a level needs none of the other methods.
  bool is_on_this_machine() const override { std::abort(); }
  bool has_blob(const Descriptor& /*blob*/) override { std::abort(); }
  void put_blob(const Descriptor& /*blob*/, const Backing& /*contents*/) override { std::abort(); }
  bool borrow_blob(const Descriptor& /*blob*/, const RemoteUrl& /*from*/) override { std::abort(); }
  std::vector<std::string> names() override { std::abort(); }
  std::optional<ManifestText> manifest(const std::string& /*name*/) override { std::abort(); }
  std::vector<Descriptor> publish(const std::vector<std::string>& /*names*/,
                                  const OciManifest& /*manifest*/,
                                  const std::string& /*basis*/) override {
    std::abort();
  }
  uint64_t remove(const std::map<std::string, std::string>& /*digest_by_name*/) override {
    std::abort();
  }

 private:
  std::string packed_;
};

PushedLevel blobs_listed_in(const std::string& packed) {
  const pb::LevelIndex index = unpack_index(packed, "input");
  uint64_t body_size = 0;
  for (const pb::PushedFile& file : index.files()) {
    if (is_in_body(file)) body_size += data_of(file).bytes();
  }
  PushedLevel blobs{
      index.tag(), Descriptor::of(PushedLevel::index_type(false), bytes_of(packed)), {}};
  for (const pb::PushedPart& part : index.parts()) {
    const PartShape shape = PartShape::of(blobs.parts.size(), body_size, index.part_size(), 0);
    blobs.parts.push_back({PushedLevel::part_type(false), part.digest(), shape.in_body.size()});
  }
  return blobs;
}

void check_files_lie_in_parts(const RemoteLevel& level) {
  for (const auto& [name, entry] : level.files()) {
    for (const RemoteLevel::Piece& piece : entry.pieces) {
      const Range in_body = piece.locate(Range::everything());
      const uint64_t part = level.part_of((in_body.end.value() - 1) / kChunkBytes);
      require(piece.range.end.value() <= entry.file->size() && part < level.blobs().parts.size() &&
              in_body.end <= level.shape(part).in_body.end);
    }
  }
}

void fetch_last_chunks(const RemoteLevel& level, const PartShape& part) {
  const uint64_t end = part.first_chunk() + part.chunks();
  uint64_t next = end - std::min<uint64_t>(part.chunks(), 3);
  level.fetch(next, end - 1, [&](uint64_t chunk, Bytes stored) {
    std::string plain(part.plain(chunk - part.first_chunk()).size(), '\0');
    require(chunk == next++ && stored.size() == plain.size());
    level.decode(chunk, stored, writable_bytes_of(plain));
  });
  require(next == end);
}

}  // namespace
}  // namespace memimg::fuzz

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  const std::string packed = compress_frame(Compression::kZstd, bytes_of({data, size}));
  fuzz::allowing_refusal([&] {
    const RemoteLevel level(std::make_shared<fuzz::OneIndex>(packed), fuzz::blobs_listed_in(packed),
                            nullptr, "input");
    fuzz::check_files_lie_in_parts(level);
    for (uint64_t part = 0; part < level.blobs().parts.size(); ++part)
      fuzz::fetch_last_chunks(level, level.shape(part));
  });
  return 0;
}
