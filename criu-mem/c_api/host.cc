// The library's version, and what this machine allows.
#include <memimg/host.h>
#include <memimg/memimg.h>

#include "criu-mem/c_api/result.h"

using namespace memimg;
using namespace memimg::c_api;

const char* memimg_version() { return version().data(); }

memimg_status memimg_check_host(const memimg_host_result** result) {
  return with_result(result, [](Arena& arena) {
    const HostCheck host = check_host();
    const auto c_capability = [&](const Capability& each) {
      return memimg_capability{arena.text(each.name), each.available, each.required,
                               arena.text(each.purpose), arena.text(each.remedy)};
    };
    return memimg_host_result{arena.list(host.capabilities, c_capability), host.capabilities.size(),
                              name(host.tracker).data()};
  });
}
