#include "images/remote/uploader.h"

#include "images/remote/notes.h"
#include "images/remote/part_workers.h"
#include "images/runs/backings.h"
#include "images/util/text.h"

namespace memimg {
namespace {

PartShape shape_of(const OutgoingLevel& level, int number, uint64_t header_bytes) {
  return PartShape::of(number, level.body_size(), level.index.part_size(), header_bytes);
}

// Fills `blob` with a part as it is stored, and `part` with what the index says of it. Each chunk
// is read, checksummed, sealed and hashed while it is in the core's cache.
void fill_part(const OutgoingLevel& level, const PartShape& shape, const age::FileCipher* cipher,
               MutableBytes blob, pb::PushedPart& part) {
  Sha256 digest;
  part.Clear();
  if (cipher != nullptr) {
    part.set_age_header(cipher->header());
    std::ranges::copy(bytes_of(cipher->header()), blob.begin());
    digest.add(bytes_of(cipher->header()));
  }
  for (uint64_t chunk = 0; chunk < shape.chunks(); ++chunk) {
    const Range there = shape.in_blob(chunk);
    const MutableBytes stored = blob.subspan(there.start.value(), there.size());
    const MutableBytes plain = stored.first(shape.plain(chunk).size());
    level.body.read(shape.plain(chunk).start, plain);
    part.add_checksums(chunk_checksum(plain, shape.first_chunk() + chunk));
    if (cipher != nullptr) cipher->seal(chunk, chunk + 1 == shape.chunks(), plain, stored);
    digest.add(stored);
  }
  part.set_digest("sha256:" + to_hex(std::move(digest).finish()));
}

}  // namespace

std::vector<PushedLevel> Uploader::send(std::vector<OutgoingLevel>& levels) {
  std::vector<PushedLevel> pushed;
  std::vector<std::pair<size_t, int>> parts;
  uint64_t total = 0;
  for (const OutgoingLevel& level : levels) {
    for (int number = 0; number < level.index.parts_size(); ++number) {
      parts.emplace_back(pushed.size(), number);
      if (!recipients_.keys.empty()) note_keys_.push_back(note_key(level, number));
    }
    pushed.push_back({level.index.tag(), {}, std::vector<Descriptor>(level.index.parts_size())});
    total += level.body_size();
  }
  Meter meter(progress_, total);
  for_each_part(parts.size(), [&](size_t i, Buffer& buffer) {
    const auto [level, number] = parts[i];
    meter.add((pushed[level].parts[number] = send_part(levels[level], number, buffer)).size);
  });
  for_each_part(levels.size(), [&](size_t i, Buffer& /*unused*/) {
    const std::string packed = pack_index(levels[i].index, recipients_);
    pushed[i].index =
        Descriptor::of(PushedLevel::index_type(!recipients_.keys.empty()), bytes_of(packed));
    put(pushed[i].index, bytes_of(packed));
  });
  return pushed;
}

Descriptor Uploader::send_part(OutgoingLevel& level, int number, Buffer& buffer) {
  pb::PushedPart& part = *level.index.mutable_parts(number);
  if (!recipients_.keys.empty()) return send_encrypted(level, number, part, buffer);
  const PartShape shape = shape_of(level, number, 0);
  const MutableBytes contents = room_in(buffer, shape.blob_size());
  fill_part(level, shape, nullptr, contents, part);
  Descriptor blob{PushedLevel::part_type(false), part.digest(), contents.size()};
  send(blob, contents);
  return blob;
}

// Every encryption has another digest, so only a note can tell that an earlier push sent the part.
Descriptor Uploader::send_encrypted(const OutgoingLevel& level, int number, pb::PushedPart& part,
                                    Buffer& buffer) {
  const auto descriptor = [&](const pb::PushedPart& of) {
    return Descriptor{PushedLevel::part_type(true), of.digest(),
                      shape_of(level, number, of.age_header().size()).blob_size()};
  };
  const Notes notes = Notes::pushes();
  pb::PushedPart earlier;
  if (const auto note = notes.read(note_key(level, number));
      note && earlier.ParseFromString(*note) && is_sha256(earlier.digest()) &&
      repository_.has_blob(descriptor(earlier))) {
    const PartShape plain = shape_of(level, number, 0);
    fill_part(level, plain, nullptr, room_in(buffer, plain.blob_size()), part);
    if (std::ranges::equal(part.checksums(), earlier.checksums()))
      return descriptor(part = earlier);
  }
  const age::FileCipher cipher(recipients_);
  const PartShape shape = shape_of(level, number, cipher.header().size());
  const MutableBytes contents = room_in(buffer, shape.blob_size());
  fill_part(level, shape, &cipher, contents, part);
  notes.write(note_key(level, number), part.SerializeAsString());
  put(descriptor(part), contents);
  return descriptor(part);
}

void Uploader::send(const Descriptor& blob, Bytes contents) {
  if (!repository_.has_blob(blob)) put(blob, contents);
}

void Uploader::put(const Descriptor& blob, Bytes contents) {
  repository_.put_blob(blob, BytesBacking(contents));
  bytes_sent_ += blob.size;
}

void Uploader::copy(Repository& from, const std::vector<Descriptor>& blobs) {
  uint64_t total = 0;
  for (const Descriptor& blob : blobs) total += blob.size;
  Meter meter(progress_, total);
  for_each_part(blobs.size(), [&](size_t i, Buffer& buffer) {
    if (!repository_.has_blob(blobs[i]) && !repository_.borrow_blob(blobs[i], from.url())) {
      const MutableBytes contents = room_in(buffer, blobs[i].size);
      read_checked_blob(from, blobs[i], contents);
      put(blobs[i], contents);
    }
    meter.add(blobs[i].size);
  });
}

std::string Uploader::note_key(const OutgoingLevel& level, int number) const {
  return fmt::format("{} {} {}", repository_.url().text(), level.index.tag(), number);
}

void Uploader::drop_notes() const {
  const Notes notes = Notes::pushes();
  for (const std::string& key : note_keys_) notes.remove(key);
}

}  // namespace memimg
