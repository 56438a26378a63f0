// What this user's memimg remembers between runs: small files under cache_directory().
// None holds a secret, and any may be lost, so nothing here throws.
#pragma once

#include <optional>
#include <string>

namespace memimg {

class Notes {
 public:
  // The URLs that the user has given as parents.
  static Notes parents() { return Notes("parents"); }
  // What pushes have sent.
  static Notes pushes() { return Notes("pushes"); }

  std::optional<std::string> read(const std::string& key) const;
  void write(const std::string& key, std::string_view text) const;
  void remove(const std::string& key) const;
  // Those that were written over a week ago.
  void remove_old() const;

 private:
  explicit Notes(const std::string& name);

  std::string path_of(const std::string& key) const;

  std::string folder_;
};

}  // namespace memimg
