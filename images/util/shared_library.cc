#include "images/util/shared_library.h"

#include <dlfcn.h>

#include "images/util/fail.h"

namespace memimg {

SharedLibrary::SharedLibrary(std::string name)
    : name_(std::move(name)), handle_(dlopen(name_.c_str(), RTLD_NOW | RTLD_LOCAL)) {
  if (handle_ == nullptr) fail(ErrorCode::kUnsupported, "cannot load {}; install it", name_);
}

void* SharedLibrary::address_of(const char* name) const {
  void* const address = dlsym(handle_, name);
  if (address == nullptr) fail(ErrorCode::kUnsupported, "{} lacks {}; upgrade it", name_, name);
  return address;
}

}  // namespace memimg
