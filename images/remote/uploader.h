#pragma once

#include "images/remote/checkpoint_manifest.h"
#include "images/remote/outgoing_level.h"
#include "images/remote/repository.h"
#include "images/util/buffer.h"

namespace memimg {

// Puts blobs into a repository, unless they are there. Nothing names them yet.
class Uploader {
 public:
  // Both must outlive it.
  Uploader(Repository& repository, const age::Recipients& recipients, Progress progress)
      : repository_(repository), recipients_(recipients), progress_(std::move(progress)) {}

  // Returns the blobs of each level, in the same order.
  std::vector<PushedLevel> send(std::vector<OutgoingLevel>& levels);
  void send(const Descriptor& blob, Bytes contents);
  // As they are, so that it needs no key.
  void copy(Repository& from, const std::vector<Descriptor>& blobs);
  // Once a manifest lists the levels, no push will need to take them up again.
  void drop_notes() const;

  uint64_t bytes_sent() const { return bytes_sent_; }

 private:
  Descriptor send_part(OutgoingLevel& level, int number, Buffer& buffer);
  Descriptor send_encrypted(const OutgoingLevel& level, int number, pb::PushedPart& part,
                            Buffer& buffer);
  void put(const Descriptor& blob, Bytes contents);
  std::string note_key(const OutgoingLevel& level, int number) const;

  Repository& repository_;
  const age::Recipients& recipients_;
  Progress progress_;
  std::atomic<uint64_t> bytes_sent_ = 0;
  std::vector<std::string> note_keys_;
};

}  // namespace memimg
