#pragma once

#include <string>

// A function of a SharedLibrary, which is looked up once.
#define MEMIMG_FUNCTION_OF(library, function)                                  \
  [] {                                                                         \
    static auto* const kFound = (library).find<decltype(function)>(#function); \
    return kFound;                                                             \
  }()

namespace memimg {

// A library that is loaded only when it is needed, so that other commands start no slower for it.
// It stays loaded.
class SharedLibrary {
 public:
  // Throws kUnsupported if it is not installed.
  explicit SharedLibrary(std::string name);

  // Throws kUnsupported if the library and those that it needs lack the function.
  template <typename Function>
  Function* find(const char* name) const {
    return reinterpret_cast<Function*>(address_of(name));
  }

 private:
  void* address_of(const char* name) const;

  std::string name_;
  void* handle_;
};

}  // namespace memimg
