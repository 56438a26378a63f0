// On this processor memimg only reads: check_target refuses every process.
#include "criu-mem/capture/native/native.h"

namespace memimg {

const Native kNative{};

}  // namespace memimg
