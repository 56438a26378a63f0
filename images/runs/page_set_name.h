// The names of page sets. A process's is its pid.
#pragma once

#include "images/util/text.h"

namespace memimg {

inline std::string shared_page_set(uint64_t object_id) {
  return fmt::format("shmem-{}", object_id);
}

// Nothing unless it is the page set of a shared object.
inline std::optional<uint64_t> shared_object_id(std::string_view page_set) {
  return parse_number(between(page_set, "shmem-", "").value_or(""));
}

}  // namespace memimg
