#pragma once

#include <mutex>

#include "images/remote/checkpoint_manifest.h"
#include "images/remote/level_index.h"
#include "images/remote/repository.h"

namespace memimg {

// A pushed level whose index has been fetched. It turns its blobs into checked, plain chunks.
// Thread-safe.
class RemoteLevel {
 public:
  // A stretch of a file with no hole.
  struct Piece {
    Range range;  // In the file.
    Address in_body;

    // Where in the body those of `offsets` are that it has.
    Range locate(Range offsets) const {
      const Range part = range.intersect(offsets);
      return Range::of(in_body + (part.start - range.start), part.size());
    }
  };
  // A file, and where its data is in the body.
  struct Entry {
    const pb::PushedFile* file = nullptr;
    Range in_body;
    std::vector<Piece> pieces = {};
  };

  // `place` is what messages call it.
  RemoteLevel(std::shared_ptr<Repository> repository, PushedLevel blobs,
              std::shared_ptr<const age::Identities> identities, std::string place);

  const std::string& place() const { return place_; }
  Repository& repository() const { return *repository_; }
  const PushedLevel& blobs() const { return blobs_; }
  const std::map<std::string, Entry>& files() const { return files_; }
  // The end of the body, where the small images are. Whoever reads one will read the others.
  Range small_images() const { return small_images_; }

  uint64_t part_of(uint64_t chunk) const { return chunk * kChunkBytes / index_.part_size(); }
  PartShape shape(uint64_t part) const;

  // Chunks count from the start of the body.

  bool is_right(uint64_t chunk, Bytes plain) const;
  // Decrypts and checks a chunk as it is stored. `plain` has its size, and may start where `stored`
  // does. False if it is wrong.
  bool decode(uint64_t chunk, Bytes stored, MutableBytes plain) const;
  // Makes one request for the chunks from `first` to `last`, which are in one part, and hands each
  // to `take` as it is stored.
  void fetch(uint64_t first, uint64_t last, const std::function<void(uint64_t, Bytes)>& take) const;
  [[noreturn]] void fail_chunk(uint64_t chunk) const;

 private:
  struct LazyCipher {
    std::mutex mutex;
    std::optional<age::FileCipher> cipher;
  };

  void lay_out_files();
  void check_parts() const;
  const age::FileCipher& cipher_of(uint64_t part) const;

  std::shared_ptr<Repository> repository_;
  PushedLevel blobs_;
  std::shared_ptr<const age::Identities> identities_;
  std::string place_;
  pb::LevelIndex index_;
  std::map<std::string, Entry> files_;
  uint64_t body_size_ = 0;
  Range small_images_;
  mutable std::vector<LazyCipher> ciphers_;
};

}  // namespace memimg
