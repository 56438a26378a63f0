// Finding the one source in what someone packed: an archive, a compressed file, a saved image, or
// one of those inside another.
#pragma once

#include "criu-mem/operations/source.h"
#include "images/remote/repository.h"
#include "images/store/archive_reader.h"

namespace memimg {

// `wanted` names a member, a folder or an image in it. It may be empty if there is only one source.
// Otherwise the error lists them.
Source source_in_file(ArchiveReader& reader, const std::string& wanted, const OpenOptions& options);

// The same for a place that has saved images. Nothing if it has none.
std::optional<Source> source_in_images(const Store& store, const std::string& place,
                                       const std::string& wanted, const OpenOptions& options);

// The same for a checkpoint image that an engine pushed. `manifest` is what `url` names, and may be
// an index.
Source source_in_remote_image(const std::shared_ptr<Repository>& repository, const RemoteUrl& url,
                              const ManifestText& manifest, const OpenOptions& options);

// What standard input is called in messages.
inline constexpr const char* kStandardInput = "standard input";

// A place or a member's name, in the form that Snapshot::open takes.
std::string as_source_name(const std::string& name);

}  // namespace memimg
