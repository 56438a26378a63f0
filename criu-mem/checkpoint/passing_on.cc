#include "criu-mem/checkpoint/passing_on.h"

#include "criu-mem/checkpoint/criu_constants.h"

namespace memimg {
namespace {

class NewestImages final : public OriginalImages {
 public:
  explicit NewestImages(std::shared_ptr<Chain> chain)
      : chain_(std::move(chain)), level_(chain_->level(0)) {}

  DirectoryLayout lay_out() const override { return lay_out_images_of(level_); }
  std::vector<std::string> page_sets() const override { return level_.page_sets(); }
  const RunMap& pages_of(const std::string& page_set) const override {
    return chain_->resolve(page_set);
  }
  bool is_from_criu() const override { return level_.is_from_criu(); }
  bool has_files() const override { return level_.manifest().with_files(); }

  std::optional<std::chrono::nanoseconds> frozen() const override {
    if (!level_.manifest().has_frozen_ns()) return std::nullopt;
    return std::chrono::nanoseconds(level_.manifest().frozen_ns());
  }

 private:
  std::shared_ptr<Chain> chain_;
  const Level& level_;
};

bool must_be_plain(const pb::Area& area) {
  return (area.mmap_flags() & criu::kMapHugetlb) ||
         (area.status() & (criu::kAioRing | criu::kDevicePlugin));
}

bool may_be_lazy(const pb::Area& area) {
  constexpr uint32_t kPrivateAnonymous = criu::kMapPrivate | criu::kMapAnonymous;
  constexpr uint32_t kSpecial =
      criu::kVdso | criu::kVvar | criu::kVsyscall | criu::kShadowStack | criu::kGuard;
  return (area.mmap_flags() & (kPrivateAnonymous | criu::kMapLocked)) == kPrivateAnonymous &&
         (area.status() & kSpecial) == 0 && !must_be_plain(area);
}

}  // namespace

std::shared_ptr<const OriginalImages> images_of_newest(std::shared_ptr<Chain> chain) {
  return std::make_shared<NewestImages>(std::move(chain));
}

DirectoryLayout lay_out_images_of(const Level& level) {
  DirectoryLayout images;
  for (const std::string& name : level.image_names()) {
    if (!names::is_page_layer(name)) images[name] = FileLayout::of(level.open_checked(name));
  }
  return images;
}

uint32_t least_inventory_version(const pb::Manifest& manifest, const Level* parent) {
  const auto compression = static_cast<Compression>(manifest.compression());
  if (compression == Compression::kZstd || manifest.shares_pages()) return kInventoryPrivate;
  uint32_t version = std::max(manifest.least_inventory_version(),
                              compression == Compression::kLz4 ? kInventoryLz4 : 0);
  // CRIU checks only the newest inventory, and would misread an ancestor that it does not know.
  if (parent != nullptr) {
    version = std::max(
        {version, parent->manifest().least_inventory_version(),
         parent->open(names::kInventory, Magic::kInventory).expect<pb::Inventory>().version()});
  }
  return version > kInventoryPlain ? version : 0;
}

void fit_inventory(DirectoryLayout& images, const pb::Manifest& manifest, const Level* parent) {
  pb::Inventory inventory;
  const auto [image, is_new] = images.try_emplace(names::kInventory);
  if (is_new) {
    inventory.set_descriptors_by_id(true);
    inventory.set_version(kInventoryPlain);
  } else {
    inventory =
        ImageReader(names::kInventory, image->second, Magic::kInventory).expect<pb::Inventory>();
  }
  const std::string before = inventory.SerializeAsString();

  inventory.set_version(std::max(std::min(inventory.version(), kInventoryPlain),
                                 least_inventory_version(manifest, parent)));
  inventory.clear_compression();
  inventory.clear_block_bytes();
  if (static_cast<Compression>(manifest.compression()) == Compression::kLz4) {
    inventory.set_compression(1);
    inventory.set_block_bytes(block_bytes(manifest.page_size()));
  }

  if (is_new || inventory.SerializeAsString() != before)
    image->second = ImageBuilder(Magic::kInventory).add(inventory).layout();
}

RestoreRules restore_rules_of(const Level& level, const std::string& page_set,
                              const pb::AddressSpace* space) {
  const std::string name = fmt::format("mm-{}.img", page_set);
  // Only a level that CRIU took has this image.
  if (!level.has(fmt::format("ids-{}.img", page_set)) || !level.has(name)) return {};
  pb::AddressSpace read;
  if (space == nullptr)
    space = &(read = level.open(name, Magic::kAddressSpace).expect<pb::AddressSpace>());
  std::vector<Range> plain;
  std::vector<Range> lazy;
  for (const pb::Area& area : space->areas()) {
    const Range range{Address(area.start()), Address(area.end())};
    if (must_be_plain(area)) plain.push_back(range);
    if (may_be_lazy(area)) lazy.push_back(range);
  }
  return {RangeSet(std::move(plain)), RangeSet(std::move(lazy))};
}

}  // namespace memimg
