#include "criu-mem/model/file_evidence.h"

namespace memimg {

std::shared_ptr<const File> FileOnDisk::open() const {
  if (leases_ && !file_.is_open() && leases_->has(status_.st_ino))
    fail(ErrorCode::kBusy, "opening {} would break a lease on it; try again later", path());
  return file_.open();
}

void FileOnDisk::check_unchanged(const File& file) const {
  const struct stat now = file.status();
  if (now.st_size != status_.st_size || modified_ns(now) != modified_ns(status_))
    fail(ErrorCode::kBusy, "{} was modified while it was being read; try again", path());
}

void FileOnDisk::read(std::span<const Transfer> transfers) const {
  const std::shared_ptr<const File> file = open();
  read_as_mapped(*file, std::min<uint64_t>(status_.st_size, file->size()), transfers);
  check_unchanged(*file);
}

std::optional<Hash> FileOnDisk::digest() const {
  std::call_once(digested_, [&] {
    try {
      // Not through the pool, where it would stay open for as long as a watch lasts.
      if (leases_ && leases_->has(status_.st_ino)) return;
      const File file = File::open_regular(path());
      const Hash hash = checksum(file);
      check_unchanged(file);
      if (same_inode(file.status(), status_)) digest_ = hash;
    } catch (const Error&) {
      // Then there is none.
    }
  });
  return digest_;
}

FileEvidence::Stamp stamp_of(const struct stat& status) {
  return {status.st_ino, changed_ns(status)};
}

void take_digests(const SnapshotData& data, Digests digests) {
  parallel_for(data.files().size(),
               [&](size_t i) { evidence_to_record(data.files()[i], digests); });
}

pb::FileEvidence evidence_to_record(const FileRecord& file, Digests digests) {
  FileEvidence evidence = file.evidence;
  if (file.digest_is_due && (digests == Digests::kAll || !evidence.stamp))
    evidence.digest = file.on_disk->digest();
  pb::FileEvidence record;
  if (evidence.digest) record.set_digest(evidence.digest->to_bytes());
  if (evidence.stamp) {
    record.set_inode(evidence.stamp->inode);
    record.set_changed_ns(evidence.stamp->changed_ns);
  }
  if (evidence.unstable) record.set_unstable(true);
  return record;
}

FileEvidence read_evidence(const pb::FileEvidence& record) {
  FileEvidence evidence;
  if (record.digest().size() == sizeof(Hash)) evidence.digest = load<Hash>(record.digest(), 0);
  if (record.has_inode()) evidence.stamp = {record.inode(), record.changed_ns()};
  evidence.unstable = record.unstable();
  return evidence;
}

}  // namespace memimg
