// The library's version, and what this machine allows.
#include <memimg/host.h>
#include <memimg/memimg.h>

using namespace memimg;

const char* memimg_version() { return version().data(); }
