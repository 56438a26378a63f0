#include "images/store/store.h"

#include "images/store/link_file.h"

namespace memimg {
namespace {

[[noreturn]] void fail_read_only(const std::string& place) {
  fail(ErrorCode::kUnsupported, "{} can only be read; import it into a directory first", place);
}

}  // namespace

bool names::is_parent(const std::string& name) {
  return std::ranges::count(link_file_names(kParent), name) > 0 || name.starts_with(".parent.");
}

std::unique_ptr<Draft> Store::begin(const std::string& place, Mode /*mode*/) {
  fail_read_only(place);
}
std::unique_ptr<Draft> Store::resume(const std::string& place, const std::string& /*token*/) {
  fail_read_only(place);
}
void Store::remove(const std::string& place) { fail_read_only(place); }
void Store::check_can_replace(const std::string& folder) { fail_read_only(folder); }
void Store::sweep(const std::string& place) { fail_read_only(place); }
void Store::sync(const std::string& place) { fail_read_only(place); }
void Store::sync_folder(const std::string& folder) { fail_read_only(folder); }
Store::Lock Store::claim(const std::string& folder) { fail_read_only(folder); }

void Store::replace(const std::string& place, const std::string& /*name*/,
                    std::string_view /*bytes*/) {
  fail_read_only(place);
}

void Store::check_can_punch(const std::string& place, const std::string& /*name*/) {
  fail_read_only(place);
}

uint64_t Store::punch(const std::string& place, const std::string& /*name*/,
                      const RangeSet& /*holes*/) {
  fail_read_only(place);
}

void Store::set_alias(const std::string& folder, const std::string& /*alias*/,
                      const std::string& /*name*/) {
  fail_read_only(folder);
}

}  // namespace memimg
