// The X25519 keys of age, as its own tools write them.
#pragma once

#include <string>
#include <vector>

namespace memimg::age {

// Raw public keys: sorted, each once.
struct Recipients {
  std::vector<std::string> keys;

  // Each name is a key, "age1...", or the path of a file with one on each line.
  static Recipients read(const std::vector<std::string>& names);
};

// Raw secret keys. No message ever quotes one.
struct Identities {
  std::vector<std::string> keys;

  static Identities read(const std::vector<std::string>& paths);
};

}  // namespace memimg::age
