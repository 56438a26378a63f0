#include "criu-mem/operations/packed_source.h"

#include <array>

#include "criu-mem/files/bundle.h"
#include "criu-mem/model/elf_image.h"
#include "images/format/level.h"
#include "images/format/parent_finder.h"
#include "images/remote/checkpoint_manifest.h"
#include "images/remote/remote_image.h"
#include "images/store/archive_store.h"
#include "images/store/container_image.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// A source that has been seen, but not yet unpacked.
struct PackedSource {
  std::string name;
  std::function<Source()> open;
};
using PackedSources = std::vector<PackedSource>;

bool begins_as_core(std::string_view head) {
  constexpr size_t kTypeAt = offsetof(Elf64_Ehdr, e_type);
  if (!has_elf_magic(head) || head.size() < kTypeAt + 2) return false;
  const auto type = load<uint16_t>(head, kTypeAt);
  return type == ET_CORE || type == ET_CORE << 8;  // In either byte order.
}

// `copy` has the bytes of `original`, which is null for a pipe.
ElfCore core_in_copy(const File& copy, const std::string& name, const Blob* original) {
  // The file's time is the only record of when the kernel wrote the core.
  if (original != nullptr) copy.set_modified_ns(original->modified_ns());
  return {File::duplicate(copy.descriptor(), name)};
}

// What a compressed or piped core has, even if it is cut short.
ElfCore unpack_core(ArchiveReader& reader, const std::string& scratch_directory) {
  const File copy = File::temporary(scratch_directory);
  reader.copy_to(copy, 0, ArchiveReader::Zeros::kLeftAsHoles);
  return core_in_copy(copy, reader.name(), reader.blob().get());
}

// `place` and its ancestors, as far as the archive has them.
std::vector<std::string> lineage(const ArchiveStore& archive, const std::string& place) {
  std::vector<std::string> levels{place};
  ParentFinder finder(archive);
  while (levels.size() <= archive.places().size()) {
    const std::optional<std::string> above =
        finder.parent(levels.back()).value_or(Store::Parent()).place;
    if (!above) break;
    levels.push_back(*above);
  }
  return levels;
}

PackedSource checkpoint_at(const std::shared_ptr<ArchiveStore>& archive, const std::string& place) {
  return {place, [archive, place]() -> Source {
            const auto lost = archive->parent(lineage(*archive, place).back());
            if (lost && !lost->place) {
              fail(ErrorCode::kNotFound,
                   "{} is incremental and lacks its parent {}; unpack both archives into one "
                   "directory, and give the checkpoint there",
                   archive->root(),
                   name_of(lost->as_written.substr(0, lost->as_written.find_last_not_of('/') + 1)));
            }
            return StoredCheckpoint{
                archive, place,
                place == archive->root() ? std::nullopt : std::optional(directory_of(place))};
          }};
}

// An archiver that follows links has a level once more for each link to it. The first stays.
void drop_copies(const ArchiveStore& archive, std::set<std::string>& newest) {
  std::set<std::string> ids;
  for (const std::string& place : archive.places()) {
    if (name_of(place) == names::kParent && Level::looks_like_one(archive, place))
      ids.insert(Level(archive, place).id());
  }
  if (ids.empty()) return;
  std::erase_if(newest, [&](const std::string& place) {
    return !ids.insert(Level(archive, place).id()).second;
  });
}

// The newest checkpoint of each chain. An engine's is the only one that counts.
PackedSources chains_in(const std::shared_ptr<ArchiveStore>& archive) {
  std::set<std::string> newest;
  for (const std::string& place : archive->places()) {
    if (Level::looks_like_one(*archive, place) && name_of(place) != names::kBase)
      newest.insert(place);
  }
  ParentFinder finder(*archive);
  for (const std::string& place : archive->places()) {
    if (const auto parent = finder.parent(place); parent && parent->place)
      newest.erase(*parent->place);
  }
  if (const std::string engines = join_path(archive->root(), kImagesFolder);
      newest.contains(engines))
    newest = {engines};
  if (newest.size() > 1) drop_copies(*archive, newest);
  PackedSources found;
  for (const std::string& place : newest) found.push_back(checkpoint_at(archive, place));
  return found;
}

// Whether a member is one of CRIU's images, or among what an engine saved with those.
bool is_part_of_checkpoint(const std::shared_ptr<ArchiveStore>& archive, const std::string& name) {
  std::string place = directory_of(join_path(archive->root(), name));
  if (Level::looks_like_one(*archive, place)) return true;
  while (!is_container({archive, place})) {
    if (place.size() <= archive->root().size()) return false;
    place = directory_of(place);
  }
  return true;
}

// Lists the sources in a file, or those that `wanted` names. It goes into files in files.
class Explorer {
 public:
  explicit Explorer(const OpenOptions& options)
      : options_(options), scratch_(scratch_directory_of(options)) {}

  PackedSources in_archive(ArchiveReader& reader, const std::string& wanted) const {
    const auto archive = std::make_shared<ArchiveStore>(
        reader, scratch_, options_.skim ? ArchiveStore::Use::kSkim : ArchiveStore::Use::kRead);
    if (wanted.empty()) return all_in(archive);

    const std::string place = archive->locate(join_path(archive->root(), wanted));
    if (Level::looks_like_one(*archive, place)) return {checkpoint_at(archive, place)};
    const std::string name = archive->label(place);
    for (const auto& [member, blob] : archive->files()) {
      if (const auto rest = path_below(member, name))
        return in_member(blob, rest->empty() ? "" : rest->substr(1));
    }
    if (const auto images = list_saved_images(*archive, archive->root()); !images.empty())
      return in_images(images, archive->root(), wanted);
    PackedSources found = all_in(archive);
    const std::string all = names_of(found);
    std::erase_if(found, [&](const PackedSource& one) { return !path_below(place, one.name); });
    if (found.empty() && !all.empty()) fail_no_such(archive->root(), wanted, all);
    return found;
  }

  PackedSources in_images(const std::vector<SavedImage>& images, const std::string& place,
                          const std::string& wanted) const {
    PackedSources found;
    PackedSources all;
    for (const SavedImage& image : images) {
      const std::string name = join_path(place, distinct_name(image, images));
      all.push_back({name, [*this, image, name] { return checkpoint_in(image, name); }});
      if (wanted.empty() || image.is_called(wanted)) found.push_back(all.back());
    }
    if (found.empty()) fail_no_such(place, wanted, names_of(all));
    return found;
  }

  // Engines put the whole of a checkpoint's archive in one layer.
  Source checkpoint_in(const SavedImage& image, const std::string& name) const {
    if (is_checkpoint_type(image.manifest["config"]["mediaType"].text())) {
      fail(ErrorCode::kUnsupported,
           "{} was pushed by memimg, which reads that only from a registry or a bucket; copy it to "
           "one",
           name);
    }
    for (auto layer = image.layers.rbegin(); layer != image.layers.rend(); ++layer) {
      if (!*layer) fail_corrupt(name, "it lacks a layer");
      if (const PackedSources found = in_member(*layer, ""); !found.empty())
        return the_one(found, name);
    }
    fail(ErrorCode::kNotFound, "{} is an image, but not of a checkpoint", name);
  }

  static Source the_one(const PackedSources& found, const std::string& name) {
    if (found.empty()) fail(ErrorCode::kNotFound, "{} holds no checkpoint and no core", name);
    if (found.size() > 1) {
      fail(ErrorCode::kNotFound, "{} holds {} sources; give one of them: {}", name, found.size(),
           names_of(found));
    }
    return found.front().open();
  }

 private:
  static std::string names_of(const PackedSources& found) {
    constexpr size_t kShown = 50;
    std::string names;
    for (size_t i = 0; i < std::min(found.size(), kShown); ++i)
      (names += i == 0 ? "" : ", ") += as_source_name(found[i].name);
    return found.size() > kShown ? names + ", ..." : names;
  }

  [[noreturn]] static void fail_no_such(const std::string& place, const std::string& wanted,
                                        const std::string& all) {
    fail(ErrorCode::kNotFound, "{} has no {}; it holds {}", place, wanted, all);
  }

  PackedSources all_in(const std::shared_ptr<ArchiveStore>& archive) const {
    PackedSources found = chains_in(archive);
    if (found.size() == 1) return found;
    if (const auto images = list_saved_images(*archive, archive->root()); !images.empty())
      return in_images(images, archive->root(), "");

    std::exception_ptr first_failure;
    std::set<const Blob*> seen;  // Hard links share one.
    for (const auto& [name, blob] : archive->files()) {
      if (!seen.insert(blob.get()).second || is_part_of_checkpoint(archive, name)) continue;
      try {
        std::ranges::move(in_member(blob, ""), std::back_inserter(found));
      } catch (const Error& error) {
        if (error.code() == ErrorCode::kCancelled || error.code() == ErrorCode::kIo) throw;
        if (!first_failure) first_failure = std::current_exception();
      }
    }
    if (!found.empty()) return found;
    for (const std::string& place : archive->places()) {
      if (is_container({archive, place})) fail_without_images(place);
    }
    if (first_failure) std::rethrow_exception(first_failure);
    return found;
  }

  PackedSources in_member(const std::shared_ptr<const Blob>& blob,
                          const std::string& wanted) const {
    constexpr int kDeepest = 4;
    if (depth_ == kDeepest) return {};
    ArchiveReader reader(blob, options_.progress, scratch_);
    if (reader.is_archive()) {
      Explorer inner = *this;
      ++inner.depth_;
      return inner.in_archive(reader, wanted);
    }
    if (!wanted.empty() || !reader.member() || !begins_as_core(reader.peek())) return {};
    return {{blob->name(), [*this, blob] { return core_in(blob); }}};
  }

  Source core_in(const std::shared_ptr<const Blob>& blob) const {
    if (const auto file = blob->own_file(); file && has_elf_magic(reader_of(*file)(0, SELFMAG)))
      return core_in_copy(*file, blob->name(), blob.get());
    ArchiveReader reader(blob, options_.progress, scratch_);
    return unpack_core(reader, scratch_);
  }

  const OpenOptions& options_;
  std::string scratch_;
  int depth_ = 0;  // How many archives are around the one that it reads.
};

}  // namespace

Source source_in_file(ArchiveReader& reader, const std::string& wanted,
                      const OpenOptions& options) {
  if (reader.is_archive()) {
    return Explorer::the_one(Explorer(options).in_archive(reader, wanted),
                             wanted.empty() ? reader.name() : join_path(reader.name(), wanted));
  }
  if (!wanted.empty())
    throw system_error(ENOTDIR, "cannot open " + join_path(reader.name(), wanted));
  if (!reader.member() || !has_elf_magic(reader.peek())) {
    reader.check_whole();
    fail(ErrorCode::kInvalidArgument, "{} is not a checkpoint, an archive of one or an ELF core",
         reader.name());
  }
  return unpack_core(reader, scratch_directory_of(options));
}

std::optional<Source> source_in_images(const Store& store, const std::string& place,
                                       const std::string& wanted, const OpenOptions& options) {
  const std::vector<SavedImage> images = list_saved_images(store, place);
  if (images.empty()) return std::nullopt;
  return Explorer::the_one(Explorer(options).in_images(images, place, wanted), place);
}

Source source_in_remote_image(const std::shared_ptr<Repository>& repository, const RemoteUrl& url,
                              const ManifestText& manifest, const OpenOptions& options) {
  const Explorer explorer(options);
  const std::vector<SavedImage> images = list_remote_images(
      repository, url, manifest, {scratch_directory_of(options), options.progress});
  PackedSources found;
  for (const SavedImage& image : images) {
    if (!may_be_checkpoint(image)) continue;
    const std::string name =
        (images.size() == 1 ? url : url.named("sha256:" + image.digests.back())).text();
    found.push_back({name, [&, name] { return explorer.checkpoint_in(image, name); }});
  }
  if (found.empty())
    fail(ErrorCode::kNotFound, "{} is an image, but not of a checkpoint", url.text());
  return Explorer::the_one(found, url.text());
}

std::string as_source_name(const std::string& name) {
  // A URL does not go on into its image.
  if (is_url(name) && name_of(name) == kImagesFolder) return name.substr(0, name.rfind('/'));
  const std::optional<std::string> inner = path_below(kStandardInput, name);
  return inner ? "/dev/stdin" + *inner : name;
}

}  // namespace memimg
