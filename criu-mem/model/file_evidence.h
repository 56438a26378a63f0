// Taking, recording and reading the evidence about mapped files.
#pragma once

#include <mutex>

#include "criu-mem/model/leases.h"
#include "criu-mem/model/snapshot_data.h"
#include "images/runs/backings.h"
#include "images/util/lazy_file.h"
#include "proto/memory.pb.h"

namespace memimg {

// A mapped file that is read where it lies. A read throws kBusy if the file has been modified or
// replaced since `status`, or if opening it would break a lease.
class FileOnDisk final : public Backing {
 public:
  // `leases` is null for a file that cannot have one.
  FileOnDisk(const std::string& path, const struct stat& status, std::shared_ptr<Leases> leases)
      : file_(path, status), status_(status), leases_(std::move(leases)) {}

  void read(std::span<const Transfer> transfers) const override;
  // Taken once. Nothing if the file cannot be read as it was.
  std::optional<Hash> digest() const;

  const std::string& path() const { return file_.path(); }
  const struct stat& status() const { return status_; }

 private:
  std::shared_ptr<const File> open() const;
  void check_unchanged(const File& file) const;

  LazyFile file_;
  struct stat status_;
  std::shared_ptr<Leases> leases_;
  mutable std::once_flag digested_;
  mutable std::optional<Hash> digest_;
};

FileEvidence::Stamp stamp_of(const struct stat& status);

// Which of the digests that are still due to take. A stamp vouches for the original file alone.
enum class Digests { kAll, kWhereNoStamp };

// Takes those digests on all cores. Otherwise they are taken one by one, as they are recorded.
void take_digests(const SnapshotData& data, Digests digests);
pb::FileEvidence evidence_to_record(const FileRecord& file, Digests digests);
FileEvidence read_evidence(const pb::FileEvidence& record);

}  // namespace memimg
