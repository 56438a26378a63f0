#include "criu-mem/files/candidate.h"

#include <unistd.h>

#include "criu-mem/model/elf_image.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// CRIU pads a build id to whole words, and keeps no length.
bool same_build_id(std::string a, std::string b) {
  const size_t size = std::max(a.size(), b.size());
  a.resize(size);
  b.resize(size);
  return a == b;
}

// By its bytes alone, which is all that can be asked of a copy.
Verdict judge_contents(const FileRecord& wanted, const std::shared_ptr<const Blob>& found) {
  if (wanted.size && *wanted.size != found->size())
    return {false, fmt::format("it has {} bytes, not {}", found->size(), *wanted.size)};
  if (!wanted.build_id.empty() && !same_build_id(wanted.build_id, build_id_of(reader_of(*found))))
    return {false, "its build id is not " + to_hex(wanted.build_id)};
  if (!wanted.evidence.digest) return {};
  return checksum(FileLayout::of(found)) == *wanted.evidence.digest
             ? Verdict{true}
             : Verdict{false, "its contents differ"};
}

// Of a file whose contents settle nothing. `in_place` is whether it is at the process's own path.
Verdict judge_history(const FileRecord& wanted, const struct stat& status, bool in_place,
                      int64_t captured_ns) {
  const bool has_build_id = !wanted.build_id.empty();
  const bool is_original = wanted.evidence.stamp && wanted.evidence.stamp->inode == status.st_ino;
  if (is_original && !has_build_id)
    return {false, "its contents or its attributes have changed since"};

  // A copy has times of its own, so times say something only about the original.
  const bool modified = wanted.modified_ns ? *wanted.modified_ns != modified_ns(status)
                                           : modified_ns(status) > captured_ns;
  if (in_place && modified && !has_build_id) return {false, "it has been modified since"};
  // The right build, where the process had it, and untouched since before the capture.
  return {in_place && has_build_id && !modified && changed_ns(status) <= captured_ns};
}

Verdict judge_on_disk(const FileRecord& wanted, const Candidate& candidate, int64_t captured_ns,
                      const std::shared_ptr<Leases>& leases) {
  const std::string& path = candidate.path;
  std::optional<struct stat> status = status_of(path);
  Verdict verdict{status && S_ISREG(status->st_mode) &&
                  stamp_of(*status) == wanted.evidence.stamp && wanted.size == status->st_size};
  if (status && leases && leases->has(status->st_ino))
    fail(ErrorCode::kBusy, "opening {} would break a lease on it", path);
  if (!verdict.proven) {
    File opened = File::open_regular(path);
    status = opened.status();
    verdict = judge_contents(wanted, blob_of(std::move(opened)));
    if (!verdict.proven && verdict.difference.empty())
      verdict = judge_history(wanted, *status, candidate.is_in_place, captured_ns);
  } else if (access(path.c_str(), R_OK) != 0) {
    fail_errno("cannot open {}", path);
  }
  verdict.on_disk = std::make_shared<const FileOnDisk>(path, *status, leases);
  return verdict;
}

}  // namespace

bool can_be_identified(const FileRecord& wanted) {
  return !wanted.build_id.empty() || wanted.evidence.digest || wanted.evidence.stamp;
}

Verdict judge(const FileRecord& wanted, const Candidate& candidate, int64_t captured_ns,
              const std::shared_ptr<Leases>& leases) {
  Verdict verdict = candidate.blob ? judge_contents(wanted, candidate.blob)
                                   : judge_on_disk(wanted, candidate, captured_ns, leases);
  if (candidate.is_doubtful && verdict.difference.empty() && !verdict.proven &&
      wanted.build_id.empty())
    verdict.difference = "nothing but its size says that it is";
  return verdict;
}

}  // namespace memimg
