#include "images/remote/catalog.h"

#include "images/util/text.h"

namespace memimg {
namespace {

// Nothing if the server does not list them to us, as a registry need not.
std::optional<std::vector<std::string>> names_if_listed(Repository& repository) try {
  return repository.names();
} catch (const Error& error) {
  if (error.code() != ErrorCode::kPermission && error.code() != ErrorCode::kUnsupported) throw;
  return std::nullopt;
}

std::vector<std::string> nearest_first(std::vector<std::string> names, const std::string& name) {
  // With numbers in their own order.
  const auto is_before = [](const std::string& a, const std::string& b) {
    return strverscmp(a.c_str(), b.c_str()) < 0;
  };
  std::ranges::sort(names, is_before);
  auto after = std::ranges::upper_bound(names, name, is_before);
  auto before = std::make_reverse_iterator(after);
  std::vector<std::string> near;
  while (before != names.rend() || after != names.end()) {
    if (before != names.rend()) near.push_back(*before++);
    if (after != names.end()) near.push_back(*after++);
  }
  return near;
}

}  // namespace

std::optional<NamedCheckpoint> find_checkpoint(Repository& repository, const std::string& name) {
  const std::optional<ManifestText> text = ask_server([&] { return repository.manifest(name); });
  if (!text) return std::nullopt;
  auto manifest = CheckpointManifest::parse(*text, repository.url().named(name).text());
  if (!manifest) return std::nullopt;
  return NamedCheckpoint{name, text->digest(), std::move(*manifest), text->stored_at};
}

void visit_checkpoints(Repository& repository, const std::vector<std::string>& names,
                       const std::function<bool(const NamedCheckpoint&)>& visit,
                       const std::function<void(const Error&)>& on_fault) {
  // A search mostly ends early, and a manifest can be large.
  constexpr size_t kWidestWave = 16;
  size_t width = 2;
  for (std::span rest = names; !rest.empty(); width = std::min(2 * width, kWidestWave)) {
    const std::span wave = rest.first(std::min(rest.size(), width));
    rest = rest.subspan(wave.size());
    std::vector<std::optional<NamedCheckpoint>> found(wave.size());
    std::vector<std::optional<Error>> faults(wave.size());
    const auto fetch = [&](size_t i) {
      try {
        found[i] = find_checkpoint(repository, wave[i]);
      } catch (const Unreachable&) {
        throw;
      } catch (const Error& error) {
        if (error.code() != ErrorCode::kCorrupt && error.code() != ErrorCode::kUnsupported) throw;
        faults[i] = error;
      }
    };
    parallel_for(wave.size(), fetch, wave.size());
    for (size_t i = 0; i < wave.size(); ++i) {
      if (const auto& fault = faults[i]; fault && on_fault) on_fault(*fault);
      if (const auto& one = found[i]; one && !visit(*one)) return;
    }
  }
}

std::vector<std::string> names_near(Repository& repository, const std::string& name) {
  constexpr size_t kMostNames = 1000;
  std::vector<std::string> near =
      nearest_first(names_if_listed(repository).value_or(std::vector<std::string>()), name);
  near.resize(std::min(near.size(), kMostNames));
  return near;
}

std::string name_in_series(const std::string& series, uint64_t number) {
  return fmt::format("{}{}{:06}", series, series.empty() ? "" : "-", number);
}

std::optional<uint64_t> number_in_series(const std::string& series, const std::string& name) {
  const auto number = parse_number(name.substr(name.rfind('-') + 1));
  return number && name == name_in_series(series, *number) ? number : std::nullopt;
}

std::string series_of(const std::string& name) {
  const size_t dash = name.rfind('-');
  return dash == std::string::npos ? "" : name.substr(0, dash);
}

uint64_t highest_in_series(Repository& repository, const RemoteUrl& url) {
  std::optional<std::vector<std::string>> names = names_if_listed(repository);
  if (!names) {
    // A refusal is no empty listing. The watch's own name leads to its newest checkpoint.
    const std::optional<NamedCheckpoint> newest = find_checkpoint(repository, url.or_latest().name);
    if (!newest || !newest->manifest.is_from_watch) return 0;
    if (newest->manifest.number) return *newest->manifest.number;
    names = repository.names();
  }
  uint64_t highest = 0;
  for (const std::string& name : *names)
    highest = std::max(highest, number_in_series(url.name, name).value_or(0));
  return highest;
}

PinnedUrl PinnedUrl::parse(const std::string& text) {
  const size_t mark = text.find('#', text.rfind('/'));
  return {RemoteUrl::parse(text.substr(0, mark)),
          mark == std::string::npos ? "" : text.substr(mark + 1)};
}

std::optional<NamedCheckpoint> find_pinned(Repository& repository, const std::string& name,
                                           const std::string& pin, SearchScope scope) {
  std::optional<NamedCheckpoint> found;
  const auto lacks_it = [&](const NamedCheckpoint& one) {
    const std::vector<std::string> pins = one.manifest.pins();
    const auto at = std::ranges::find(pins, pin);
    if (at == pins.end()) return true;
    found = one;
    found->manifest = one.manifest.ancestor(at - pins.begin() + 1);
    return false;
  };
  if (const auto named = find_checkpoint(repository, name); named && !lacks_it(*named))
    return found;
  visit_checkpoints(repository,
                    scope == SearchScope::kNear ? names_near(repository, name)
                                                : nearest_first(repository.names(), name),
                    lacks_it);
  return found;
}

}  // namespace memimg
