#include "images/util/fail.h"

#include <system_error>

namespace memimg {

Error system_error(int error_number, const std::string& action) {
  const std::string message = action + ": " + std::generic_category().message(error_number);
  switch (error_number) {
    case ENOENT:
    case ESRCH:
    case ENOTDIR:
      return {ErrorCode::kNotFound, message};
    case EACCES:
    case EPERM:
      return {ErrorCode::kPermission, message + "; run as its owner or as root"};
    case ENOSPC:
    case EDQUOT:
      return {ErrorCode::kIo, message + "; free some space or write to another disk"};
    case EFBIG:
      return {ErrorCode::kIo, message + "; raise `ulimit -f` or write to another filesystem"};
    case EMFILE:
      return {ErrorCode::kIo, message + "; raise `ulimit -n`"};
    default:
      return {ErrorCode::kIo, message};
  }
}

}  // namespace memimg
