// The archive or the image that a container's engine restores.
#include <memimg/restore.h>

#include "criu-mem/checkpoint/flat_layout.h"
#include "criu-mem/files/bundle.h"
#include "criu-mem/files/container_annotations.h"
#include "criu-mem/model/machine.h"
#include "criu-mem/operations/on_store.h"
#include "criu-mem/operations/open_snapshot.h"
#include "images/remote/image_upload.h"
#include "images/runs/pending_file.h"
#include "images/store/tar_layout.h"

namespace memimg {
namespace {

FileLayout lay_out_archive(const Snapshot& snapshot, const ExportOptions& options) {
  if (options.compression == Compression::kLz4)
    fail(ErrorCode::kInvalidArgument, "no engine reads an LZ4 archive; choose zstd or gzip");
  const SnapshotData& data = OpenSnapshot::of(snapshot).data();
  if (!data.members()) {
    fail(ErrorCode::kUnsupported,
         "the source is not a container's checkpoint: it lacks the config.dump and spec.dump of an "
         "engine's archive; import such an archive");
  }
  require_restorable(data, "the source");
  TarLayout tar;
  const std::vector<FolderEntry> members = data.members()();
  FolderEntry image{kImagesFolder, S_IFDIR | 0700, 0, 0, data.time_ns()};
  if (std::ranges::count(members, kImagesFolder, &FolderEntry::name) == 0) tar.add(image);
  for (const FolderEntry& member : members) tar.add(member);
  image.mode = S_IFREG | 0600;
  for (auto& [name, contents] : lay_out_flat_directory(data)) {
    image.name = join_path(kImagesFolder, name);
    tar.add(image, std::move(contents));
  }
  return std::move(tar).finish();
}

ExportResult stream_archive(const Snapshot& snapshot, const FileLayout& layout, const File& out,
                            const ExportOptions& options) {
  write_stream(layout, out, options.compression, options.progress);
  // Of no range, because mapped files are the engine's concern.
  return {layout.size(), snapshot.warnings(0, {})};
}

ExportResult export_image(const Snapshot& snapshot, const FileLayout& layout, const RemoteUrl& url,
                          const ExportOptions& options) {
  if (is_sha256(url.name))
    fail(ErrorCode::kInvalidArgument, "cannot write to {}: give a tag, not a digest", url.text());
  const SnapshotData& data = OpenSnapshot::of(snapshot).data();
  std::vector<std::string> already_told;
  const ContainerRecord container =
      read_container_record(opener_of(data.members()()), already_told).value_or(ContainerRecord());
  // That of the host, even for a 32-bit task.
  const Abi& host = Abi::of_criu(Abi::of(data.process(0).machine).criu_number, 8);
  const OneLayerImage image{layout, options.compression, std::string(host.oci_name), data.time_ns(),
                            checkpoint_annotations(container)};
  const auto repository = Repository::open(url, http_settings(options.remote));
  ExportResult result{
      upload_image(*repository, url.name, image, temporary_directory(), options.progress),
      snapshot.warnings(0, {})};
  if (!repository->is_on_this_machine()) {
    result.warnings.push_back(fmt::format(
        "{} is not encrypted, as no engine could then restore it: whoever can pull it can read all "
        "of the memory",
        url.text()));
  }
  return result;
}

}  // namespace

ExportResult export_archive(const Snapshot& snapshot, const std::string& path,
                            const ExportOptions& options) {
  const FileLayout layout = lay_out_archive(snapshot, options);
  if (is_url(path))
    return export_image(snapshot, layout, RemoteUrl::parse(path).or_latest(), options);
  if (const auto status = status_of(path); status && !S_ISREG(status->st_mode))
    return stream_archive(snapshot, layout, File::open(path, O_WRONLY), options);
  const PendingFile pending(output_path(path));
  ExportResult result = stream_archive(snapshot, layout, pending.file(), options);
  pending.publish();
  result.size = pending.file().size();
  return result;
}

ExportResult export_archive(const Snapshot& snapshot, int descriptor,
                            const ExportOptions& options) {
  return stream_archive(snapshot, lay_out_archive(snapshot, options),
                        File::duplicate(descriptor, "the output"), options);
}

}  // namespace memimg
