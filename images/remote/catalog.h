// Finding checkpoints in a repository. There is no index but the manifests themselves.
#pragma once

#include "images/remote/checkpoint_manifest.h"
#include "images/remote/repository.h"

namespace memimg {

// How many small requests are worth having on their way at once.
inline constexpr size_t kRequestsAtOnce = 34;

struct NamedCheckpoint {
  std::string name;
  std::string digest;
  CheckpointManifest manifest;
  std::optional<int64_t> stored_at = {};  // As in ManifestText.
};

// Nothing if the name is gone, or is another program's.
std::optional<NamedCheckpoint> find_checkpoint(Repository& repository, const std::string& name);

// Shows `visit` the checkpoints at `names`, one at a time and in that order, until it returns
// false. What is damaged or too new is shown to `on_fault` instead.
void visit_checkpoints(Repository& repository, const std::vector<std::string>& names,
                       const std::function<bool(const NamedCheckpoint&)>& visit,
                       const std::function<void(const Error&)>& on_fault = {});

// The names that most likely share levels with `name`: at most a thousand, the likeliest first.
// They are only hints, so a refused listing gives none.
std::vector<std::string> names_near(Repository& repository, const std::string& name);

// A series is what a watch pushes to a name: NAME-000001 and so on, or bare numbers for no name.
std::string name_in_series(const std::string& series, uint64_t number);
std::optional<uint64_t> number_in_series(const std::string& series, const std::string& name);
// The series that a name would be a number of.
std::string series_of(const std::string& name);
// The highest number that a series has used, or 0. `url` has the series as its name. Throws if the
// server does not show it.
uint64_t highest_in_series(Repository& repository, const RemoteUrl& url);

// One level of a pushed checkpoint, with its ancestors.
struct PinnedUrl {
  RemoteUrl url;
  std::string pin;  // Empty for the newest level.

  // URL, or URL#PIN.
  static PinnedUrl parse(const std::string& text);
  std::string text() const { return url.text() + (pin.empty() ? "" : "#" + pin); }
};

enum class SearchScope {
  kNear,  // Among names_near(). To find nothing proves nothing.
  kAll,   // To find nothing shows that the level is gone.
};

// The checkpoint at `name`, cut off after the level that has `pin`. If the name is gone or has
// moved on, any other that lists the level will do.
std::optional<NamedCheckpoint> find_pinned(Repository& repository, const std::string& name,
                                           const std::string& pin, SearchScope scope);

}  // namespace memimg
