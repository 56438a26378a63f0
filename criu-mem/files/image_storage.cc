#include "criu-mem/files/image_storage.h"

#include <unistd.h>

#include <array>
#include <map>

#include "images/store/json_value.h"
#include "images/util/environment.h"
#include "images/util/input_limits.h"
#include "images/util/path.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// Where a storage driver has a layer's files.
struct Driver {
  const char* name;
  const char* before_id;
  const char* after_id;
  bool has_only_changes;
};

constexpr auto kDrivers = std::to_array<Driver>({
    {"overlay", "overlay/", "/diff", true},
    {"vfs", "vfs/dir/", "", false},
    {"btrfs", "btrfs/subvolumes/", "", false},
});

// Empty if it cannot be read, as root's storage cannot by others.
std::string contents_of(const std::string& path) {
  try {
    const File file = File::open_regular(path);
    return file.size() > limits::kRecordBytes ? "" : file.read_to_end();
  } catch (const Error&) {
    return "";
  }
}

// With each $NAME and ${NAME} replaced.
std::string with_variables(std::string_view text) {
  std::string expanded;
  while (text.find('$') != std::string_view::npos) {
    expanded += take_until(text, '$');
    std::string name;
    if (text.starts_with('{')) {
      name = take_until(text, '}').substr(1);
    } else {
      for (; !text.empty() && (std::isalnum(static_cast<unsigned char>(text[0])) || text[0] == '_');
           text.remove_prefix(1))
        name += text[0];
    }
    expanded += name == "UID" ? std::to_string(geteuid()) : environment_variable(name);
  }
  return expanded += text;
}

// Adds the directories with images that a storage.conf names. Of its TOML, this needs to know only
// that a string belongs to the last key before it.
void add_configured(const std::string& path, std::vector<std::string>& roots) {
  constexpr std::array kKeys{"graphroot", "rootless_storage_path", "imagestore",
                             "additionalimagestores"};
  const std::string contents = contents_of(path);
  std::string word;
  std::string key;
  for (std::string_view text = contents; !text.empty();) {
    const char next = text.front();
    text.remove_prefix(1);
    if (next == '#') {
      take_until(text, '\n');
    } else if (next == '"' || next == '\'') {
      const std::string_view value = take_until(text, next);
      if (std::ranges::count(kKeys, key) > 0) roots.push_back(with_variables(value));
    } else if (next == '=') {
      key = lower_case(word);
    } else if (next != ' ' && next != '\t') {
      word += next;
    }
    if (next == '#' || next == '\n' || next == '.') word.clear();
  }
}

// An id names the same files in every one of them, so it does no harm to have more than the engine
// would use.
std::vector<std::string> storage_roots(const std::string& other_storage) {
  std::vector<std::string> roots;
  const std::string home = environment_variable("HOME");
  if (const std::string chosen = environment_variable("CONTAINERS_STORAGE_CONF"); !chosen.empty()) {
    add_configured(chosen, roots);
  } else {
    for (const std::string& folder : std::initializer_list<std::string>{
             environment_variable("XDG_CONFIG_HOME", home + "/.config"), "/etc", "/usr/share"})
      add_configured(folder + "/containers/storage.conf", roots);
  }
  const std::string all_options = environment_variable("STORAGE_OPTS");
  for (std::string_view options = all_options; !options.empty();) {
    std::string_view option = take_until(options, ',');
    if (take_until(option, '=').ends_with("imagestore")) roots.emplace_back(option);
  }
  roots.push_back(environment_variable("XDG_DATA_HOME", home + "/.local/share") +
                  "/containers/storage");
  roots.emplace_back("/var/lib/containers/storage");
  roots.push_back(other_storage);
  std::erase_if(roots, [](const std::string& root) { return !root.starts_with('/'); });
  return roots;
}

JsonValue read_list(const std::string& root, const Driver& driver, std::string_view what) {
  return JsonValue::parse(
      contents_of(fmt::format("{0}/{1}-{2}/{2}.json", root, driver.name, what)));
}

ImageNames names_of_stored(const JsonValue& image) {
  ImageNames names{
      image["id"].text(), {bare_digest(image["digest"].text())}, image["names"].texts()};
  for (const std::string& item : image["big-data-names"].texts()) {
    if (const auto digest = between(item, "manifest-", ""))
      names.digests.push_back(bare_digest(std::string(*digest)));
  }
  return names;
}

// From the layer `id` down, which may each be in another root. Empty if one is lacking.
std::vector<std::string> layer_directories(const std::vector<std::string>& roots,
                                           const Driver& driver, std::string id) {
  std::map<std::string, std::pair<std::string, std::string>> layers;  // Directory, and parent.
  for (const std::string& root : roots) {
    for (const JsonValue& layer : read_list(root, driver, "layers").items()) {
      const std::string name = layer["id"].text();
      std::string directory =
          fmt::format("{}/{}{}{}", root, driver.before_id, name, driver.after_id);
      if (status_of(directory))
        layers.try_emplace(name, canonical_path(directory), layer["parent"].text());
    }
  }
  std::vector<std::string> directories;
  while (!id.empty()) {
    const auto layer = layers.extract(id);
    if (!layer) return {};
    directories.push_back(layer.mapped().first);
    id = driver.has_only_changes ? layer.mapped().second : "";
  }
  return directories;
}

}  // namespace

std::optional<StoredImage> find_stored_image(
    const std::string& other_storage, const std::function<bool(const ImageNames&)>& is_wanted) {
  const std::vector<std::string> roots = storage_roots(other_storage);
  for (const std::string& root : roots) {
    for (const Driver& driver : kDrivers) {
      for (const JsonValue& entry : read_list(root, driver, "images").items()) {
        StoredImage image{names_of_stored(entry), {}};
        if (is_wanted(image))
          image.layers = layer_directories(roots, driver, entry["layer"].text());
        if (!image.layers.empty()) return image;
      }
    }
  }
  return std::nullopt;
}

}  // namespace memimg
