#pragma once

#include <memimg/analysis.h>

namespace memimg {

// What a search looks for: bytes of a fixed number, some of which may be spelled in several ways.
class Pattern {
 public:
  // `order` is the byte order of the memory. Throws kInvalidArgument.
  Pattern(std::string_view given, const SearchOptions& options, std::endian order);

  size_t size() const { return bytes_.size(); }
  // How many of its first bytes may be zeros.
  size_t leading_zeros() const { return std::min(bytes_.find_first_not_of('\0'), size()); }
  // With each offset in `text` at which it is, in order.
  void find_all(std::string_view text, const std::function<void(size_t)>& on_match) const;

 private:
  // A letter with more than one case.
  struct Choice {
    size_t offset;
    std::vector<std::string> spellings;
  };

  void add(std::vector<std::string> spellings);
  bool is_at(std::string_view text) const;

  // The bits that every spelling has, and a mask of those bits.
  std::string bytes_;
  std::string mask_;
  std::vector<Choice> choices_;
};

}  // namespace memimg
